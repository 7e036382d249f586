package http1

import (
	"bufio"
	"sync"
)

// An idle connection gives its buffers back, so that it takes little memory.
var (
	readers = sync.Pool{New: func() any { return &Reader{Reader: bufio.NewReaderSize(nil, bufferSize)} }}
	writers = sync.Pool{New: func() any { return &Writer{to: bufio.NewWriterSize(nil, bufferSize)} }}
)

// Release lets another connection have the Reader. Neither it nor a body that it returned may be read again.
func (r *Reader) Release() {
	r.Reset(nil)
	*r = Reader{Reader: r.Reader, scratch: r.scratch}
	readers.Put(r)
}

// Release lets another connection have the Writer.
func (w *Writer) Release() {
	w.to.Reset(nil)
	writers.Put(w)
}
