// Package http1 reads and writes HTTP/1.1 (RFC 9112). Where the RFC lets a recipient
// either repair or reject a message, it rejects a request and repairs a response.
// net/http repairs both, and a handler cannot tell that it did. Start reading at parse.go.
package http1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"

	"example.com/fwd/internal/wire/httpmsg"
)

const (
	bufferSize = 4096
	// maxFields bounds the lines of a header or trailer.
	maxFields = 256
)

var (
	errTooLarge   = &httpmsg.Malformed{Status: http.StatusRequestHeaderFieldsTooLarge, Reason: "the header is too large"}
	errLongTarget = &httpmsg.Malformed{Status: http.StatusRequestURITooLong, Reason: "the target is too long"}
	errBareLF     = httpmsg.BadRequest("a line ends without CR LF")
)

// Reader reads the messages of one connection.
type Reader struct {
	*bufio.Reader
	limit   int
	scratch []byte

	tolerant bool // it reads responses
	repaired bool
}

// NewReader returns a Reader that rejects heads and trailers of more than limit bytes.
func NewReader(from io.Reader, limit int) *Reader {
	r := readers.Get().(*Reader)
	r.Reset(from)
	r.limit = limit
	return r
}

// PeekBuffered returns the bytes that have arrived but not been read. They are valid until the next read.
func (r *Reader) PeekBuffered() []byte {
	buffered, _ := r.Peek(r.Buffered())
	return buffered
}

// readBlock reads a head or trailer, up to the empty line. It returns the lines,
// each with its CR LF, as one string that the parsed fields then share. With
// errTooLarge, lines is the number that fitted.
func (r *Reader) readBlock() (text string, lines int, err error) {
	block, lineStart := r.scratch[:0], 0
	for {
		piece, err := r.ReadSlice('\n')
		if len(block)+len(piece) > r.limit || lines > maxFields+1 {
			return "", lines, errTooLarge
		}
		block = append(block, piece...)
		if err == nil && !bytes.HasSuffix(block[lineStart:], []byte("\r\n")) {
			if !r.tolerant {
				return "", 0, errBareLF
			}
			block, r.repaired = append(block[:len(block)-1], "\r\n"...), true
		}
		switch line := block[lineStart:]; {
		case errors.Is(err, bufio.ErrBufferFull):
		case err != nil:
			return "", 0, unexpectedEOF(err)
		case len(line) > 2:
			lines, lineStart = lines+1, len(block)
		default:
			if cap(block) <= bufferSize {
				r.scratch = block
			}
			return string(block[:lineStart]), lines, nil
		}
	}
}

func unexpectedEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func cutLine(text string) (line, rest string) {
	end := strings.IndexByte(text, '\n')
	return text[:end-1], text[end+1:]
}
