// Package atomicfile replaces files so that, even after a power failure, each has either
// its old content or its new. Only their owner can read the files.
package atomicfile

import (
	"cmp"
	"os"
	"path/filepath"
	"time"
)

// WriteFile replaces a file with data.
func WriteFile(path string, data []byte) error {
	return Replace(path, func(file *os.File) error {
		_, err := file.Write(data)
		return err
	})
}

// Replace calls write on an empty temporary file, and renames that to path.
func Replace(path string, write func(*os.File) error) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	Sweep(dir)
	file, err := createTemp(dir)
	if err != nil {
		return err
	}
	defer file.Close() // closing unlocks it, so that comes last; Sync reports write errors
	defer os.Remove(file.Name())
	if err := cmp.Or(write(file), file.Sync()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return cmp.Or(folder.Sync(), folder.Close())
}

// SetAside renames an unusable file so that it is not overwritten, and returns its new
// path.
func SetAside(path string, now time.Time) (string, error) {
	aside := path + ".unreadable-" + now.UTC().Format("20060102T150405.000")
	return aside, os.Rename(path, aside)
}
