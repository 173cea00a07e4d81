package config

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/adaptived/adaptived/internal/envoyrules"
)

const (
	maxFileSize = 32 << 20
	// A folder is read whole at each look for changes.
	maxFolderSize, maxFolderFiles, maxFolderDepth = 4 << 20, 1000, 8
)

// ReadFile reads a file of at most 32 MiB.
func ReadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err == nil && len(data) > maxFileSize {
		err = fmt.Errorf("%s is larger than 32 MiB", path)
	}
	return data, err
}

// ReadFiles reads a file, or those in and under a folder. It follows links, and leaves out
// names that start with a dot, where a ConfigMap's folder holds every file a second time.
func ReadFiles(path string) ([]envoyrules.File, error) {
	var w folderWalk
	err := w.read(path, 0)
	return w.files, err
}

type folderWalk struct {
	files         []envoyrules.File
	size, entries int
}

func (w *folderWalk) read(path string, depth int) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if w.size, w.entries = w.size+int(info.Size()), w.entries+1; w.size > maxFolderSize || w.entries > maxFolderFiles || depth > maxFolderDepth {
		return fmt.Errorf("%s is past the bound of 4 MiB, in 1,000 files and 8 levels", path)
	}
	if !info.IsDir() {
		text, err := ReadFile(path)
		w.files = append(w.files, envoyrules.File{Path: path, Text: text})
		return err
	}
	entries, err := os.ReadDir(path)
	for i := 0; i < len(entries) && err == nil; i++ {
		if name := entries[i].Name(); !strings.HasPrefix(name, ".") {
			err = w.read(filepath.Join(path, name), depth+1)
		}
	}
	return err
}
