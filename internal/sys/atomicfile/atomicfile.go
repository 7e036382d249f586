// Package atomicfile replaces files so that, whenever the power fails, they have
// their old content or their new. The files are private to their owner.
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

// Replace replaces a file with what write puts into an empty one.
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
	defer file.Close() // it stays locked while it is a draft, and Sync tells of any failure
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

// SetAside renames a file that is unusable, so that nothing replaces it, and returns its new path.
func SetAside(path string, now time.Time) (string, error) {
	aside := path + ".unreadable-" + now.UTC().Format("20060102T150405.000")
	return aside, os.Rename(path, aside)
}
