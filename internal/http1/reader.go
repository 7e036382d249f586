// Package http1 reads and writes HTTP/1.1 (RFC 9112). Where the RFC lets a
// recipient either repair or reject, it rejects: net/http repairs, and by the
// time a handler runs the evidence is gone.
package http1

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/httpmsg"
)

const (
	bufferSize = 4096
	// MaxFields bounds the lines of a header or trailer.
	MaxFields = 256
)

var (
	errTooLarge   = &httpmsg.Malformed{Status: http.StatusRequestHeaderFieldsTooLarge, Reason: "the header is too large"}
	errLongTarget = &httpmsg.Malformed{Status: http.StatusRequestURITooLong, Reason: "the target is too long"}
	errBareLF     = httpmsg.Bad("a line ends without CR LF")
)

// Reader reads the messages of one connection.
type Reader struct {
	*bufio.Reader
	limit   int
	scratch []byte
}

// NewReader refuses heads and trailers of more than limit bytes.
func NewReader(from io.Reader, limit int) *Reader {
	return &Reader{Reader: bufio.NewReaderSize(from, bufferSize), limit: limit}
}

// block reads up to an empty line. It returns the lines before that, each with
// its CR LF, as one string that all fields then share. With errTooLarge,
// lines is how many did fit.
func (r *Reader) block() (text string, lines int, err error) {
	block, lineStart := r.scratch[:0], 0
	for {
		piece, err := r.ReadSlice('\n')
		if len(block)+len(piece) > r.limit || lines > MaxFields+1 {
			return "", lines, errTooLarge
		}
		block = append(block, piece...)
		switch line := block[lineStart:]; {
		case errors.Is(err, bufio.ErrBufferFull):
		case err != nil:
			return "", 0, unexpected(err)
		case len(line) < 2 || line[len(line)-2] != '\r':
			return "", 0, errBareLF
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

func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func cutLine(text string) (line, rest string) {
	end := strings.IndexByte(text, '\n')
	return text[:end-1], text[end+1:]
}

// hop is what a header says of its own connection.
type hop struct {
	host, upgrade, expect string
	hosts                 int
	length                int64
	chunked               bool
	close, keepAlive      bool
	upgrading, trailers   bool
	named                 []string // further fields that Connection lists
}

func parseFields(text string, lines int) (httpmsg.Header, hop, error) {
	header, h := make(httpmsg.Header, 0, lines+httpmsg.Spare), hop{length: httpmsg.Unknown}
	for text != "" {
		var line string
		line, text = cutLine(text)
		name, value, found := strings.Cut(line, ":")
		// This also refuses folded lines and a space before the colon.
		if !found || !httpguts.ValidHeaderFieldName(name) {
			return nil, h, httpmsg.Bad("a field's name is not a token followed by a colon")
		}
		if value = httpmsg.TrimSpace(value); !httpguts.ValidHeaderFieldValue(value) {
			return nil, h, httpmsg.Bad("a field's value holds a control character")
		}
		if kind := httpmsg.KindOf(name); kind == httpmsg.EndToEnd {
			header.Add(name, value)
		} else if err := h.note(kind, value); err != nil {
			return nil, h, err
		}
	}
	if h.chunked && h.length != httpmsg.Unknown {
		return nil, h, httpmsg.Bad("both Content-Length and Transfer-Encoding are present")
	}
	if h.named != nil {
		header = slices.DeleteFunc(header, func(f httpmsg.Field) bool { return slices.ContainsFunc(h.named, f.Is) })
	}
	return header, h, nil
}

func (h *hop) note(kind httpmsg.Kind, value string) error {
	switch kind {
	case httpmsg.Host:
		h.host = value
		h.hosts++
	case httpmsg.ContentLength:
		length, ok := httpmsg.ParseLength(value)
		if !ok || h.length != httpmsg.Unknown {
			return httpmsg.Bad("Content-Length is not one number")
		}
		h.length = length
	case httpmsg.TransferEncoding:
		if h.chunked || !is(value, "chunked") {
			return httpmsg.Bad("Transfer-Encoding is not chunked, once and alone")
		}
		h.chunked = true
	case httpmsg.Connection:
		return h.noteOptions(value)
	case httpmsg.Upgrade:
		h.upgrade = value
	case httpmsg.Expect:
		h.expect = value
	case httpmsg.TE:
		h.trailers = h.trailers || httpguts.HeaderValuesContainsToken([]string{value}, "trailers")
	}
	return nil
}

func (h *hop) noteOptions(value string) error {
	for option := range strings.SplitSeq(value, ",") {
		switch option = httpmsg.TrimSpace(option); {
		case is(option, "keep-alive"):
			h.keepAlive = true
		case is(option, "close"):
			h.close = true
		case is(option, "upgrade"):
			h.upgrading = true
		case len(h.named) == MaxFields:
			return errTooLarge
		default:
			h.named = append(h.named, option)
		}
	}
	return nil
}

func (h *hop) webSocket() bool { return h.upgrading && is(h.upgrade, "websocket") }

func (h *hop) persists(old bool) bool { return !h.close && (!old || h.keepAlive) }

// is compares lengths too, because Unicode folds the Kelvin sign to k.
func is(text, word string) bool { return len(text) == len(word) && strings.EqualFold(text, word) }
