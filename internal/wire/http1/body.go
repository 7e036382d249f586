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

// Chunk extensions are dropped. They may outweigh the content by this much.
const maxExtensionBytes = 16 << 10

var errChunk = httpmsg.Bad("a chunk is malformed")

func (r *Reader) body(h hop) httpmsg.Body {
	if h.chunked {
		return &chunkedBody{from: r, named: h.named}
	}
	return &plainBody{from: r, left: h.length}
}

// plainBody has a length, or else ends with the connection.
type plainBody struct {
	from *Reader
	left int64
}

func (b *plainBody) Read(p []byte) (int, error) {
	switch b.left {
	case httpmsg.Unknown:
		return b.from.Read(p)
	case 0:
		return 0, io.EOF
	}
	n, err := b.from.Read(p[:min(int64(len(p)), b.left)])
	if b.left -= int64(n); b.left == 0 {
		return n, io.EOF
	}
	return n, unexpected(err)
}

func (b *plainBody) Ready() bool { return b.left == 0 || b.from.Buffered() > 0 }

func (*plainBody) Trailer() httpmsg.Header { return nil }

type chunkedBody struct {
	from    *Reader
	left    int64 // of this chunk
	begun   bool  // a chunk has been read, so its CR LF is due
	excess  int64
	named   []string // by the header's Connection
	trailer httpmsg.Header
	err     error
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
	b.err = unexpected(err)
	return n, b.err
}

func (b *chunkedBody) nextChunk() error {
	if b.begun {
		if line, err := b.line(); err != nil {
			return err
		} else if line != "" {
			return errChunk
		}
	}
	b.begun = true
	line, err := b.line()
	if err != nil {
		return err
	}
	digits, extension, extended := strings.Cut(line, ";")
	if extended { // RFC 9112, section 7.1.1
		digits = strings.TrimRight(digits, " \t")
	}
	size, err := strconv.ParseUint(digits, 16, 62)
	b.excess = max(0, b.excess+int64(len(line)-len(digits))-int64(size))
	if err != nil || len(digits) > 16 || b.excess > maxExtensionBytes || !httpguts.ValidHeaderFieldValue(extension) {
		return errChunk
	}
	if b.left = int64(size); size > 0 {
		return nil
	}
	text, lines, err := b.from.block()
	if err == nil && lines > 0 {
		b.trailer, _, err = parseFields(text, lines)
		b.trailer = dropNamed(b.trailer, b.named)
	}
	if err != nil {
		return err
	}
	return io.EOF
}

func (b *chunkedBody) line() (string, error) {
	raw, err := b.from.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return "", errChunk
	} else if err != nil {
		return "", unexpected(err)
	}
	line, ok := bytes.CutSuffix(raw, []byte("\r\n"))
	if !ok {
		return "", errBareLF
	}
	return string(line), nil
}

func (b *chunkedBody) Ready() bool {
	if b.err != nil {
		return true
	}
	waiting := b.from.Waiting()
	if b.left > 0 {
		return len(waiting) > 0
	}
	line, rest, _ := bytes.Cut(bytes.TrimPrefix(waiting, []byte("\r\n")), []byte("\n"))
	if bytes.HasPrefix(line, []byte("0")) { // the last chunk, or it may be
		return bytes.HasPrefix(rest, []byte("\r\n"))
	}
	return len(rest) > 0
}

func (b *chunkedBody) Trailer() httpmsg.Header { return b.trailer }
