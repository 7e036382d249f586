package config

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"example.com/fwd/internal/sys/wholefile"
)

// path reads a file name and makes it absolute.
func (d *decoder) path(f field) string {
	fallback, _ := f.decl.Default.(string)
	path, ok := f.scalar("a path")
	switch {
	case !ok:
		return fallback
	case strings.HasPrefix(path, "~"), strings.HasPrefix(path, "$"):
		f.invalid("starts with "+strconv.Quote(path[:1])+", which only a shell expands", "write the full path")
		return fallback
	case !filepath.IsAbs(path):
		path = filepath.Join(d.source.Dir, path)
	}
	path, err := filepath.Abs(path)
	if err != nil {
		f.invalid("is relative, and the working directory is gone", "write the full path")
		return fallback
	}
	return path
}

// fileContent reads the file that f names. data is nil if that fails. An empty pipe is
// refused: that is what a reload finds of one, and an empty list denies nobody.
func (d *decoder) fileContent(f field, limit int) (path string, data []byte) {
	path = d.path(f)
	if path == "" {
		return "", nil
	}
	if path == os.DevNull { // a placeholder for an empty list
		return path, []byte{}
	}
	data, err := readFile(path, limit, d.writerWait)
	if err == nil && len(data) == 0 && isPipe(path) {
		data, err = nil, errors.New("nothing came out of this pipe; write to it again, or name a regular file")
	}
	if errors.Is(err, wholefile.ErrBeingWritten) {
		d.writerWait = 0 // the configuration is refused anyway
	}
	if err != nil {
		d.addf(f.line, "%s %s: %v", f.key, quote(path), err)
	}
	return path, data
}

// textFile reads a named file as text, in any encoding that the configuration may have.
func (d *decoder) textFile(f field) (path, text string, ok bool) {
	path, data := d.fileContent(f, MaxFileSize)
	if data == nil {
		return path, "", false
	}
	text, ok = toUTF8(data)
	if !ok {
		d.addf(f.line, "%s %s %s", f.key, quote(path), damagedText)
	}
	return path, text, ok
}

// secret reads KEY, or the file that KEY_file names. Callers must never quote the
// text, since errors end up in logs.
func (d *decoder) secret(s section, key string) (text string, from field, ok bool) {
	from, file := s.get(key), s.get(key+"_file")
	switch {
	case !file.isSet():
		text, ok = from.verbatim()
		return text, from, ok
	case from.isSet():
		s.atMostOne(from.key, file.key)
		return "", file, false
	}
	_, text, ok = d.textFile(file)
	return strings.TrimRight(text, "\n"), file, ok
}
