package proxy

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
)

// logStallInterval is how often a write to a full pipe asks whether it is still wanted.
const logStallInterval = time.Second

// OpenLogFile opens a log's destination for appending. created says that it did not exist.
func OpenLogFile(path string) (file *os.File, created bool, err error) {
	if path == config.StandardOutput {
		return os.Stdout, false, nil
	}
	// Without O_NONBLOCK, opening a FIFO waits for a reader.
	const flags, mode = os.O_WRONLY | os.O_APPEND | os.O_CREATE | unix.O_NONBLOCK, 0o640
	file, err = os.OpenFile(path, flags|os.O_EXCL, mode)
	if err == nil {
		return file, true, nil
	}
	file, err = os.OpenFile(path, flags, mode)
	return file, false, err
}

// CheckLogFile returns the error that OpenLogFile would. It does not open the path,
// which would create a file or send EOF to a FIFO's reader.
func CheckLogFile(path string) error {
	if path == config.StandardOutput {
		return nil
	}
	err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS)
	if errors.Is(err, unix.ENOENT) {
		err = unix.Faccessat(unix.AT_FDCWD, filepath.Dir(path), unix.W_OK|unix.X_OK, unix.AT_EACCESS)
	} else if info, _ := os.Stat(path); info != nil && info.IsDir() {
		err = unix.EISDIR
	}
	if err != nil {
		return &os.PathError{Op: "open", Path: path, Err: err}
	}
	return nil
}

// CloseLogFile closes a file from OpenLogFile, unless it is nil or standard output.
func CloseLogFile(file *os.File) {
	if file != nil && file != os.Stdout {
		file.Close()
	}
}

// logFile is an access log's open file, which recovers from faults by itself.
type logFile struct {
	*os.File
}

// write returns the lines that it could not write. It waits for a full pipe while wanted says so.
func (f *logFile) write(lines []byte, wanted func() bool) (unwritten []byte) {
	for written := 0; written < len(lines); {
		if err := f.reopenIfGone(); err != nil {
			return lines[written:]
		}
		_ = f.SetWriteDeadline(time.Now().Add(logStallInterval)) // only pipes have one
		n, err := f.Write(lines[written:])
		written += n
		if err != nil && (!os.IsTimeout(err) || !wanted()) {
			f.takeBack(written - bytes.LastIndexByte(lines[:written], '\n') - 1)
			return lines[written:]
		}
	}
	return nil
}

// reopenIfGone replaces a file that has been deleted, or whose file system has failed.
// One that has only been renamed is being rotated, and the reload for that will come.
func (f *logFile) reopenIfGone() error {
	if f.File == os.Stdout {
		return nil
	}
	if info, err := f.Stat(); err == nil && info.Sys().(*syscall.Stat_t).Nlink > 0 {
		return nil
	}
	next, _, err := OpenLogFile(f.Name())
	if err == nil {
		f.Close()
		f.File = next
	}
	return err
}

// takeBack removes the part of a line that fitted on a full disk, which would spoil the next line.
func (f *logFile) takeBack(n int) {
	if info, err := f.Stat(); err == nil && n > 0 && f.File != os.Stdout {
		_ = f.Truncate(info.Size() - int64(n)) // a pipe cannot
	}
}
