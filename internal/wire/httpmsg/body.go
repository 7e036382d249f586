package httpmsg

import (
	"io"
	"sync"
)

// Ended reports whether a read has reached the proper end of a body.
func Ended(err error) bool {
	return err == io.EOF //nolint:errorlint // a wrapped one is a connection that broke
}

// Whole is a body that is in memory.
type Whole struct {
	Rest []byte
}

func (w *Whole) Read(p []byte) (int, error) {
	n := copy(p, w.Rest)
	if w.Rest = w.Rest[n:]; len(w.Rest) == 0 {
		return n, io.EOF
	}
	return n, nil
}

// Ready is always true.
func (*Whole) Ready() bool { return true }

// Trailer is always empty.
func (*Whole) Trailer() Header { return nil }

// Buffer is all the memory that one direction of a stream takes on its way.
type Buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// NewBuffer borrows a buffer.
func NewBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release returns it.
func (b *Buffer) Release() { buffers.Put(b) }

// Sink takes a body.
type Sink interface {
	io.Writer
	Flush() error
	End(trailer Header) error
}

// Relay copies a body, which may be nil, and flushes whenever it might have to
// wait for more. At most one of the errors is set: they have different culprits.
func Relay(to Sink, from Body) (readErr, writeErr error) {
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
		if Ended(err) {
			return nil, to.End(from.Trailer())
		} else if err != nil {
			return err, nil
		}
	}
}
