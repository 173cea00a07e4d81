package config

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"
)

// A Secret is a setting from a flag or the environment: a value, or a file that holds it.
type Secret struct {
	Value *string
	File  string
}

// secret reads the setting under key, or from the file that key_file names. The override o takes
// precedence over both. Messages about o call it by the name in variable.
func (t *table) secret(key string, parse func(string) (string, error), o Secret, variable string) string {
	written := noPlaceholder(parse, key+"_file or "+variable+"_FILE")
	fileKey := key + "_file"
	if t.has(key) && t.has(fileKey) {
		t.faultf(fileKey, "is set beside %s: remove one of them", key)
	}
	var (
		value string
		err   error
		from  = variable
	)
	switch {
	case o.Value != nil:
		value, err = written(*o.Value)
		if key == "url" {
			from = "--redis or " + variable
		}
	case o.File != "":
		value, err = t.secretFile(o.File, parse)
		from += "_FILE"
	case t.has(fileKey):
		return read(t, fileKey, "", func(path string) (string, error) {
			path, _ = t.resolve(path)
			return t.secretFile(path, parse)
		})
	default:
		return read(t, key, "", written)
	}
	t.get(fileKey)
	if err != nil {
		t.faults.add(0, from+": "+err.Error())
	}
	return value
}

// noPlaceholder wraps parse to refuse an unexpanded placeholder. others names the other ways to give
// the setting, which the error suggests.
func noPlaceholder(parse func(string) (string, error), others string) func(string) (string, error) {
	return func(text string) (string, error) {
		if placeholder.MatchString(text) {
			return "", errors.New("holds a placeholder, and adaptived expands none: write the value itself, or name a file with " + others)
		}
		return parse(text)
	}
}

// placeholder matches what a shell, Compose or Kubernetes would have expanded. Taken
// literally, it would be a secret that anyone can guess.
var placeholder = regexp.MustCompile(`\$\{[A-Za-z_]\w*(:?[-?][^}]*)?\}|\$\([A-Z_][A-Z0-9_]*\)|^\s*\$[A-Z_][A-Z0-9_]*\s*$`)

// secretFile reads a secret from a file. An empty file is a fault, because otherwise a
// secret that was not yet written would turn authentication off.
func (t *table) secretFile(path string, parse func(string) (string, error)) (string, error) {
	files, err := t.watched.add(path)
	if err != nil {
		return "", Advise(err)
	}
	if len(files) != 1 || files[0].Path != path {
		return "", errors.New(path + " is a folder: name the file in it")
	}
	text := strings.TrimSpace(strings.TrimPrefix(string(files[0].Text), "\ufeff"))
	if text == "" {
		return "", errors.New(path + " is empty")
	}
	return parse(text)
}

// rotatedSecret reads the path of a secret that is read again for each use. It may be
// written later, so an empty file is no fault.
func (t *table) rotatedSecret(key string) string {
	path := t.file(key)
	if content, err := ReadFile(path); err == nil && IsBlank(content) {
		t.warnAt(t.get(key).line, key, path+" is empty, so the signal has no reading until a token is written there")
	}
	return path
}

// Advise adds to a permission error how to let the daemon read the file. It returns other
// errors unchanged.
func Advise(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; under systemd, pass the file with LoadCredential, or share a group with SupplementaryGroups", err)
	}
	return err
}
