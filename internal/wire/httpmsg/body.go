package httpmsg

import (
	"io"
	"sync"
)

// IsEOF reports whether err is io.EOF itself, which marks the proper end of a body.
func IsEOF(err error) bool {
	return err == io.EOF //nolint:errorlint // a wrapped EOF means a broken connection
}

// MemoryBody is a body that is in memory.
type MemoryBody struct {
	Unread []byte
}

func (b *MemoryBody) Read(p []byte) (int, error) {
	n := copy(p, b.Unread)
	b.Unread = b.Unread[n:]
	if len(b.Unread) == 0 {
		return n, io.EOF
	}
	return n, nil
}

// Ready is always true.
func (*MemoryBody) Ready() bool { return true }

// Trailer is always empty.
func (*MemoryBody) Trailer() Header { return nil }

// Buffer is a pooled copy buffer. Each direction of a stream needs only one.
type Buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// NewBuffer takes a buffer from the pool.
func NewBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release returns the buffer to the pool.
func (b *Buffer) Release() { buffers.Put(b) }

// BodyWriter writes a body, and then its trailer with End.
type BodyWriter interface {
	io.Writer
	Flush() error
	End(trailer Header) error
}

// CopyBody copies a body, which may be nil, and flushes before any read that might
// block. At most one error is set, so that the caller knows which side failed.
func CopyBody(to BodyWriter, from Body) (readErr, writeErr error) {
	if from == nil {
		return nil, to.End(nil)
	}
	buffer := NewBuffer()
	defer buffer.Release()
	for {
		if !from.Ready() {
			if err := to.Flush(); err != nil {
				return nil, err
			}
		}
		n, err := from.Read(buffer[:])
		if n > 0 {
			if _, err := to.Write(buffer[:n]); err != nil {
				return nil, err
			}
		}
		if IsEOF(err) {
			return nil, to.End(from.Trailer())
		} else if err != nil {
			return err, nil
		}
	}
}
