package http1

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"net/http"
	"strconv"

	"example.com/fwd/internal/wire/httpmsg"
)

var errLength = errors.New("the body is not as long as its header says")

// Writer writes the messages of one connection. Each is a head, any number of Write
// and Flush calls, and End. A body that differs from its stated length is an error.
type Writer struct {
	to      *bufio.Writer
	chunked bool
	left    int64 // body bytes still due; UnknownLength if chunked or ended by closing
}

// NewWriter buffers what it writes.
func NewWriter(to io.Writer) *Writer {
	w := writers.Get().(*Writer)
	w.to.Reset(to)
	return w
}

// WriteRequestHead writes the head of a validated request.
func (w *Writer) WriteRequestHead(r *httpmsg.Request) {
	b := append(w.to.AvailableBuffer(), r.Method...)
	b = append(append(append(b, ' '), r.Target...), " HTTP/1.1\r\n"...)
	b = appendFields(appendField(b, "Host", r.Host), r.Header)
	switch {
	case r.Upgrade != "":
		b = appendUpgrade(b, r.Upgrade)
	case r.AcceptsTrailers:
		b = append(b, "Connection: TE\r\nTE: trailers\r\n"...)
	}
	if r.ExpectContinue {
		b = append(b, "Expect: 100-continue\r\n"...)
	}
	w.chunked, w.left = r.Body != nil && r.Length == httpmsg.UnknownLength, r.Length
	w.endHead(b, r.Length)
}

// WriteInterim writes the head of a response with a status below 200.
func (w *Writer) WriteInterim(r *httpmsg.Response) {
	b := appendFields(appendStatus(w.to.AvailableBuffer(), r), r.Header)
	if r.Upgrade != "" {
		b = appendUpgrade(b, r.Upgrade)
	}
	_, _ = w.to.Write(append(b, "\r\n"...)) // Flush reports it
}

// WriteResponseHead writes the head of a final response to a request of the given
// method and version. It reports whether the connection can stay open, which needs keepAlive.
func (w *Writer) WriteResponseHead(r *httpmsg.Response, method, version string, keepAlive bool) bool {
	b := appendFields(appendStatus(w.to.AvailableBuffer(), r), r.Header)
	length := r.Length
	w.chunked, w.left = false, length
	switch {
	case r.Status == http.StatusNoContent:
		w.left, length = 0, httpmsg.UnknownLength
	case httpmsg.Bodiless(method, r.Status):
		w.left = 0
	case length != httpmsg.UnknownLength:
	case version == Version10:
		keepAlive = false
	default:
		w.chunked = true
	}
	if r.Upgrade != "" { // RFC 9110, section 7.8
		b = appendUpgrade(b, r.Upgrade)
	}
	if !keepAlive {
		b = append(b, "Connection: close\r\n"...)
	} else if version == Version10 {
		b = append(b, "Connection: keep-alive\r\n"...)
	}
	w.endHead(b, length)
	return keepAlive
}

func (w *Writer) endHead(b []byte, length int64) {
	if w.chunked {
		b = append(b, "Transfer-Encoding: chunked\r\n"...)
	} else if length != httpmsg.UnknownLength {
		b = append(strconv.AppendInt(append(b, "Content-Length: "...), length, 10), "\r\n"...)
	}
	_, _ = w.to.Write(append(b, "\r\n"...)) // Flush reports it
}

func (w *Writer) Write(p []byte) (int, error) {
	switch {
	case len(p) == 0:
		return 0, nil
	case w.chunked:
		_, _ = w.to.Write(append(strconv.AppendInt(w.to.AvailableBuffer(), int64(len(p)), 16), "\r\n"...))
		n, _ := w.to.Write(p)
		_, err := w.to.WriteString("\r\n") // bufio keeps the first error
		return n, err
	case w.left == httpmsg.UnknownLength:
	case int64(len(p)) > w.left:
		return 0, errLength
	default:
		w.left -= int64(len(p))
	}
	return w.to.Write(p)
}

// Flush sends what has been written.
func (w *Writer) Flush() error { return w.to.Flush() }

// End completes and sends the message. The trailer is dropped unless the body is chunked.
func (w *Writer) End(trailer httpmsg.Header) error {
	if w.chunked {
		b := appendFields(append(w.to.AvailableBuffer(), "0\r\n"...), trailer)
		_, _ = w.to.Write(append(b, "\r\n"...))
	} else if w.left > 0 {
		return errLength
	}
	return w.to.Flush()
}

func appendStatus(b []byte, r *httpmsg.Response) []byte {
	b = strconv.AppendInt(append(b, "HTTP/1.1 "...), int64(r.Status), 10)
	return append(append(append(b, ' '), cmp.Or(r.Reason, http.StatusText(r.Status))...), "\r\n"...)
}

func appendFields(b []byte, header httpmsg.Header) []byte {
	for _, f := range header {
		b = appendField(b, f.Name, f.Value)
	}
	return b
}

func appendField(b []byte, name, value string) []byte {
	return append(append(append(append(b, name...), ": "...), value...), "\r\n"...)
}
