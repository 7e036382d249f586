package listener

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// streamHandler serves the requests of an HTTP/2 or HTTP/3 connection.
type streamHandler struct {
	*era
	peer *httpmsg.Peer
}

func (h streamHandler) ServeHTTP(to http.ResponseWriter, from *http.Request) {
	w := &streamReply{to: to, control: http.NewResponseController(to), patience: h.Timeouts.Body, head: from.Method == http.MethodHead}
	defer w.close()
	var err error
	if request, why := h.convert(from, w); why != nil {
		err = h.service().Refuse(h.peer, from.Method, why, w)
	} else {
		err = h.service().Serve(from.Context(), h.peer, request, w)
	}
	if err != nil {
		panic(http.ErrAbortHandler) // the only way to reset a stream
	}
}

func (h streamHandler) convert(from *http.Request, w *streamReply) (*httpmsg.Request, *httpmsg.Malformed) {
	r := &httpmsg.Request{
		Method: from.Method, Target: from.RequestURI, Host: from.Host, Proto: "HTTP/" + strconv.Itoa(from.ProtoMajor),
		Header: httpmsg.FromMap(from.Header), Length: from.ContentLength,
		Trailers: httpguts.HeaderValuesContainsToken(from.Header["Te"], "trailers"),
	}
	lengths := from.Header["Content-Length"]
	for _, text := range lengths {
		if n, ok := httpmsg.ParseLength(text); !ok || n != r.Length || len(lengths) > 1 {
			return nil, httpmsg.Bad("Content-Length is not the one length of the body")
		}
	}
	for _, host := range from.Header["Host"] {
		if !httpmsg.SameHost(host, r.Host, h.peer.TLS != nil) {
			return nil, httpmsg.Bad(":authority and Host name different hosts")
		}
	}
	if r.Host == "" {
		return nil, httpmsg.Bad("there is no :authority")
	}
	if why := r.Check(); why != nil {
		return nil, why
	}
	if r.Length == 0 {
		if lengths == nil {
			r.Length = httpmsg.Unknown
		}
		return r, nil
	}
	if r.Header.Announce(from.Trailer) {
		r.Length = httpmsg.Unknown
	}
	r.Continue = strings.EqualFold(from.Header.Get("Expect"), "100-continue")
	body := &streamBody{from: from.Body, request: from, reply: w, expected: r.Continue}
	if from.ProtoMajor != 3 || lengths != nil || r.Continue || r.Method == http.MethodPost || r.Method == http.MethodPut || !h.empty(body) {
		r.Body = body
	}
	return r, nil
}

// empty looks ahead, since the head of an HTTP/3 request does not say whether a
// body follows, and many backends refuse a GET in chunks.
func (h streamHandler) empty(b *streamBody) bool {
	ahead := bufio.NewReaderSize(b.from, 16)
	b.from = ahead
	_ = b.reply.control.SetReadDeadline(time.Now().Add(h.Timeouts.Body))
	_, err := ahead.Peek(1)
	if err == nil {
		_ = b.reply.control.SetReadDeadline(time.Time{})
	}
	return httpmsg.Ended(err)
}

type streamBody struct {
	from     io.Reader
	request  *http.Request
	reply    *streamReply
	expected bool
}

func (b *streamBody) Read(p []byte) (int, error) {
	if b.expected {
		b.expected = false
		b.reply.Inform(http.StatusContinue, nil)
	}
	return b.from.Read(p)
}

func (*streamBody) Ready() bool { return false }

func (b *streamBody) Trailer() httpmsg.Header { return httpmsg.FromMap(b.request.Trailer) }

type streamReply struct {
	to       http.ResponseWriter
	control  *http.ResponseController
	patience time.Duration
	head     bool

	mu    sync.Mutex // interim responses come from other goroutines
	final bool
}

func (w *streamReply) Inform(status int, header httpmsg.Header) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.final {
		header.CopyTo(w.to.Header())
		w.to.WriteHeader(status)
		clear(w.to.Header())
	}
}

func (w *streamReply) close() {
	w.mu.Lock()
	w.final = true
	w.mu.Unlock()
}

func (*streamReply) Switch(*httpmsg.Response) (httpmsg.Stream, error) {
	return nil, errors.ErrUnsupported // no request here is a WebSocket one
}

func (w *streamReply) Begin(r *httpmsg.Response) {
	w.close()
	header := w.to.Header()
	header["Content-Type"] = nil // or the server guesses one
	r.Header.CopyTo(header)
	if announced := r.Header.List("Trailer"); announced != nil {
		// Either server would take such a field of the header for the trailer's.
		header["Trailer"] = slices.DeleteFunc(announced, func(name string) bool { return header.Values(name) != nil })
	}
	if r.Length != httpmsg.Unknown && r.Status != http.StatusNoContent {
		header.Set("Content-Length", strconv.FormatInt(r.Length, 10))
	} else if w.head {
		header["Content-Length"] = nil // or quic-go says 0
	}
	w.to.WriteHeader(r.Status)
}

// Write leaves its deadline for the Flush or End that follows.
func (w *streamReply) Write(p []byte) (int, error) {
	_ = w.control.SetWriteDeadline(time.Now().Add(w.patience))
	return w.to.Write(p)
}

func (w *streamReply) Flush() error {
	err := w.control.Flush()
	_ = w.control.SetWriteDeadline(time.Time{}) // HTTP/2 would reset a stream that is merely quiet
	return err
}

func (w *streamReply) End(trailer httpmsg.Header) error {
	header := w.to.Header()
	for _, f := range trailer {
		header.Add(http.TrailerPrefix+http.CanonicalHeaderKey(f.Name), f.Value)
	}
	return nil
}
