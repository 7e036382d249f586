package httpmsg

import (
	"io"
	"sync"
)

// IsEOF reports whether a read has reached the proper end of a body.
func IsEOF(err error) bool {
	return err == io.EOF //nolint:errorlint // a wrapped one is a connection that broke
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

// Buffer is all the memory that one direction of a stream takes on its way.
type Buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// NewBuffer borrows a buffer.
func NewBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release returns it.
func (b *Buffer) Release() { buffers.Put(b) }

// BodyWriter takes a body.
type BodyWriter interface {
	io.Writer
	Flush() error
	End(trailer Header) error
}

// CopyBody copies a body, which may be nil, and flushes whenever it might have to
// wait for more. At most one of the errors is set: they have different culprits.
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
