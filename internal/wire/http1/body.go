package http1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// maxExtensionBytes is how far the size of chunk extensions, which are dropped, may
// exceed that of the content.
const maxExtensionBytes = 16 << 10

const maxChunkDigits = 16

var errChunk = httpmsg.BadRequest("a chunk is malformed")

func (r *Reader) newBody(h hopByHop) httpmsg.Body {
	if h.chunked {
		return &chunkedBody{from: r, connectionFields: h.connectionFields}
	}
	return &plainBody{from: r, left: h.length}
}

// plainBody is a body that is not chunked. It has a length, or ends when the connection closes.
type plainBody struct {
	from *Reader
	left int64
}

func (b *plainBody) Read(p []byte) (int, error) {
	switch b.left {
	case httpmsg.UnknownLength:
		return b.from.Read(p)
	case 0:
		return 0, io.EOF
	}
	n, err := b.from.Read(p[:min(int64(len(p)), b.left)])
	b.left -= int64(n)
	if b.left == 0 {
		return n, io.EOF
	}
	return n, unexpectedEOF(err)
}

func (b *plainBody) Ready() bool { return b.left == 0 || b.from.Buffered() > 0 }

func (*plainBody) Trailer() httpmsg.Header { return nil }

type chunkedBody struct {
	from             *Reader
	left             int64 // bytes left in the current chunk
	started          bool  // a chunk has been read, so its closing CR LF comes next
	extensionExcess  int64
	connectionFields []string // named by Connection, and so dropped from the trailer
	trailer          httpmsg.Header
	err              error
}

func (b *chunkedBody) Read(p []byte) (n int, err error) {
	if b.err == nil && b.left == 0 {
		b.err = b.nextChunk()
	}
	if b.err != nil {
		return 0, b.err
	}
	n, err = b.from.Read(p[:min(int64(len(p)), b.left)])
	b.left -= int64(n)
	b.err = unexpectedEOF(err)
	return n, b.err
}

func (b *chunkedBody) nextChunk() error {
	if b.started {
		if line, err := b.readLine(); err != nil {
			return err
		} else if line != "" {
			return errChunk
		}
	}
	b.started = true
	line, err := b.readLine()
	if err != nil {
		return err
	}
	digits, extension, extended := strings.Cut(line, ";")
	if extended { // RFC 9112, section 7.1.1
		digits = strings.TrimRight(digits, " \t")
	}
	if b.from.tolerant {
		digits = b.from.repairChunkSize(digits)
	}
	size, err := strconv.ParseUint(digits, 16, 62)
	if !b.from.tolerant { // a backend may pad each small chunk of a long stream
		b.extensionExcess = max(0, b.extensionExcess+int64(len(line)-len(digits))-int64(size))
	}
	if err != nil || len(digits) > maxChunkDigits || b.extensionExcess > maxExtensionBytes || !httpguts.ValidHeaderFieldValue(extension) {
		return errChunk
	}
	b.left = int64(size)
	if size > 0 {
		return nil
	}
	text, lines, err := b.from.readBlock()
	if err == nil && lines > 0 {
		b.trailer, _, err = b.from.parseOrRepair(text, lines)
		b.trailer = dropConnectionFields(b.trailer, b.connectionFields)
	}
	if err != nil {
		return err
	}
	return io.EOF
}

func (b *chunkedBody) readLine() (string, error) {
	raw, err := b.from.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return "", errChunk
	} else if err != nil {
		return "", unexpectedEOF(err)
	}
	line, ok := bytes.CutSuffix(raw, []byte("\r\n"))
	if !ok && !b.from.tolerant {
		return "", errBareLF
	} else if !ok {
		line, b.from.repaired = raw[:len(raw)-1], true
	}
	return string(line), nil
}

func (b *chunkedBody) Ready() bool {
	if b.err != nil {
		return true
	}
	buffered := b.from.PeekBuffered()
	if b.left > 0 {
		return len(buffered) > 0
	}
	line, rest, _ := bytes.Cut(bytes.TrimLeft(buffered, "\r\n \t"), []byte("\n"))
	if bytes.HasPrefix(line, []byte("0")) { // this may be the last chunk, which a trailer could follow
		return bytes.HasPrefix(rest, []byte("\r\n"))
	}
	return len(rest) > 0
}

func (b *chunkedBody) Trailer() httpmsg.Header { return b.trailer }
