package config

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/adaptived/adaptived/internal/envoyrules"
	"github.com/adaptived/adaptived/internal/textenc"
)

const (
	maxFileSize = 32 << 20
	// A folder is bounded, because all of it is read each time that the daemon looks for changes.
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

// IsBlank reports whether a file holds only white space, in any encoding.
func IsBlank(content []byte) bool {
	text, err := textenc.ToUTF8(content)
	return err == nil && len(bytes.TrimSpace(text)) == 0
}

// leftover matches the names under which a folder holds a file a second time: a ConfigMap's,
// which start with a dot, and the copies that editors, patch and package managers leave.
var leftover = regexp.MustCompile(`(?i)^\.|^#.*#$|~$|\.(bak|backup|old|orig|rej|save|sw[op]|tmp|dpkg-\w+|ucf-\w+|rpm(new|orig|save))$`)

// readFiles reads a file, or those in and under a folder. It follows links, and skips leftovers.
func readFiles(path string) ([]envoyrules.File, error) {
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
	w.size, w.entries = w.size+int(info.Size()), w.entries+1
	if w.size > maxFolderSize || w.entries > maxFolderFiles || depth > maxFolderDepth {
		return fmt.Errorf("%s exceeds the bound of 4 MiB, 1,000 files or 8 levels", path)
	}
	if !info.IsDir() {
		text, err := ReadFile(path)
		w.files = append(w.files, envoyrules.File{Path: path, Text: text})
		return err
	}
	entries, err := os.ReadDir(path)
	for i := 0; i < len(entries) && err == nil; i++ {
		if name := entries[i].Name(); !leftover.MatchString(name) {
			err = w.read(filepath.Join(path, name), depth+1)
		}
	}
	return err
}

// Watched is the files and folders that a config names, as they were at one moment.
type Watched struct {
	paths []string
	files []envoyrules.File // a read error is recorded as a file, so that recovering counts as a change
}

// add reads and records a path. It returns the very content that it recorded, so that no
// change can slip in between two reads.
func (w *Watched) add(path string) ([]envoyrules.File, error) {
	files, err := readFiles(path)
	w.paths, w.files = append(w.paths, path), append(w.files, files...)
	if err != nil {
		w.files = append(w.files, envoyrules.File{Text: []byte(err.Error())})
	}
	return files, err
}

// Again reads the same paths again.
func (w Watched) Again() (now Watched) {
	for _, path := range w.paths {
		_, _ = now.add(path) // an error is recorded too
	}
	return now
}

// Equal reports whether nothing has changed.
func (w Watched) Equal(other Watched) bool {
	return slices.EqualFunc(w.files, other.files, func(a, b envoyrules.File) bool { return a.Path == b.Path && bytes.Equal(a.Text, b.Text) })
}

// Truncates reports whether some file now holds only a prefix of its earlier content.
func (w Watched) Truncates(before Watched) bool {
	for i, f := range w.files[:min(len(w.files), len(before.files))] {
		if old := before.files[i]; f.Path == old.Path && len(f.Text) < len(old.Text) && bytes.HasPrefix(old.Text, f.Text) {
			return true
		}
	}
	return false
}
