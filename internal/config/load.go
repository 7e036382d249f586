package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"time"

	"example.com/fwd/internal/sys/memory"
	"example.com/fwd/internal/sys/wholefile"
)

const (
	// pipeTimeout bounds the wait for a pipe's writer to finish.
	pipeTimeout = 5 * time.Second
	// writerTimeout bounds the wait for a file to be closed. A complete file can be open for
	// a moment, because a child of its writer holds the descriptor between fork and exec.
	writerTimeout = time.Second
)

// About the bytes that the YAML parser needs at its peak, for each value or else each byte.
const parsedValueSize, parsedByteSize = 1200, 100

// Load reads and validates the file at path, which may be a pipe. Any error is of type Errors.
func Load(path string) (*Config, error) {
	source, err := Read(path)
	if err != nil {
		return nil, err
	}
	return source.Parse()
}

// Source is the text of a configuration.
type Source struct {
	File string // what errors call it
	Dir  string // where its relative paths start
	Text []byte
}

// Read reads the file at path, which may be a pipe, without parsing it.
func Read(path string) (Source, error) {
	data, err := readFile(path, MaxFileSize, writerTimeout)
	if err != nil {
		return Source{}, Errors{{At: Position{File: path}, Message: err.Error()}}
	}
	dir := filepath.Dir(path)
	if path == "/dev/stdin" || dir == "/dev/fd" || dir == "/proc/self/fd" {
		dir = "."
	}
	return Source{path, dir, data}, nil
}

// Parse decodes and validates the text. Any error is of type Errors.
func (s Source) Parse() (*Config, error) { return s.decode((*decoder).config) }

// PlainText is the text as UTF-8 without a byte-order mark, with one kind of line break.
func (s Source) PlainText() (string, error) {
	text, ok := toUTF8(s.Text)
	if !ok {
		return "", Errors{{At: Position{File: s.File, Line: 1}, Message: "the file " + damagedText}}
	}
	return text, nil
}

// Parse validates data as the content of the file called name, against whose
// directory relative paths resolve. Any error is of type Errors.
func Parse(name string, data []byte) (*Config, error) {
	return Source{name, filepath.Dir(name), data}.Parse()
}

// decode parses the text, and has read make a Config of its top-level mapping.
func (s Source) decode(read func(*decoder, section) *Config) (*Config, error) {
	values := bytes.Count(s.Text, []byte("\n")) + bytes.Count(s.Text, []byte(","))
	if err := memory.Check(memory.Heap(min(values*parsedValueSize, len(s.Text)*parsedByteSize))); err != nil {
		return nil, Errors{{At: Position{File: s.File}, Message: fmt.Sprintf("parsing the file %v; raise that, or shorten it", err)}}
	}
	d := &decoder{errorList: &errorList{file: s.File}, source: s, writerWait: writerTimeout, caFiles: map[string][]byte{}, patterns: map[string]*regexp.Regexp{}, pageFiles: map[string]*ErrorPage{}}
	var cfg *Config
	if root := parseTree(d.errorList, s.Text); root != nil {
		file := field{errorList: d.errorList, key: "the file", decl: &fileKey, line: root.line, node: root}
		// The keys of another version would only give misleading errors.
		if knownVersion(file.get("version")) {
			cfg = read(d, file.section())
		}
	}
	if err := d.err(); err != nil {
		return nil, err
	}
	cfg.Warnings = slices.Compact(d.warnings) // an alias repeats one
	return cfg, nil
}

// readFile reads a pipe, or a regular file once it is complete, which must be within wait.
func readFile(path string, limit int, wait time.Duration) ([]byte, error) {
	if isPipe(path) {
		return readPipe(path, pipeTimeout)
	}
	if info, _ := os.Stat(path); info != nil && info.Size() <= int64(limit) {
		if err := memory.Check(memory.Heap(2 * int(info.Size()))); err != nil { // as bytes, and decoded
			return nil, fmt.Errorf("reading the file %w; raise that, or shorten it", err)
		}
	}
	data, err := wholefile.Read(path, limit, wait)
	if errors.Is(err, wholefile.ErrTooLarge) {
		return nil, tooLarge(limit)
	} else if _, failed := errors.AsType[*fs.PathError](err); failed {
		return nil, readError(err)
	}
	return data, err
}

func isPipe(path string) bool {
	info, _ := os.Stat(path)
	return info != nil && info.Mode()&fs.ModeNamedPipe != 0
}

// readPipe reads a pipe that ends within wait.
func readPipe(path string, wait time.Duration) ([]byte, error) {
	// Without O_NONBLOCK, opening a FIFO waits for a writer.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, readError(err)
	}
	defer file.Close()
	if err := file.SetReadDeadline(time.Now().Add(wait)); err != nil && !errors.Is(err, os.ErrNoDeadline) {
		return nil, readError(err)
	}
	data, err := io.ReadAll(io.LimitReader(file, MaxFileSize+1))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, fmt.Errorf("the pipe did not end within %s; write its content to a regular file first", wait)
	case err != nil:
		return nil, readError(err)
	case len(data) > MaxFileSize:
		return nil, errTooLarge
	}
	return data, nil
}

var errTooLarge = tooLarge(MaxFileSize)

func tooLarge(limit int) error {
	return fmt.Errorf("the file is larger than the limit of %d MiB; check that it is the right file, or shorten it", limit>>20)
}

func readError(err error) error {
	remedy := "check the path"
	if errors.Is(err, fs.ErrPermission) {
		remedy = "run as a user who may read it"
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("cannot read the file: %w; %s", err, remedy)
}
