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
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// streamHandler serves the requests of an HTTP/2 or HTTP/3 connection.
type streamHandler struct {
	*generation
	info    *httpmsg.ConnInfo
	cancels *cancelBudget
}

func newStreamHandler(gen *generation, info *httpmsg.ConnInfo) streamHandler {
	const leastPerSecond = 10
	return streamHandler{gen, info, &cancelBudget{cost: time.Second / time.Duration(max(gen.Limits.Streams, leastPerSecond))}}
}

func (h streamHandler) ServeHTTP(to http.ResponseWriter, from *http.Request) {
	growStack(false)
	w := &streamResponder{to: to, control: http.NewResponseController(to), writeTimeout: h.Timeouts.Body}
	defer w.endInterim()
	if h.cancels.debt() > 0 {
		h.service().CountFault(tooManyCancels)
		if err := h.cancels.await(from.Context()); err != nil {
			panic(http.ErrAbortHandler)
		}
	}
	err := panics.Try(func() error { return h.serve(from, w) })
	// Cancelling is the ordinary end of many gRPC streams, and costs no connection.
	if err != nil && !isGRPC(to.Header()) {
		h.cancels.spend()
	}
	if err != nil {
		panic(http.ErrAbortHandler) // the only way to reset a stream
	}
}

func (h streamHandler) serve(from *http.Request, w *streamResponder) error {
	request, malformed := h.fromNetHTTP(from, w)
	if malformed != nil {
		return h.service().Reject(h.info, from.Method, malformed, w)
	}
	err := h.service().Serve(from.Context(), h.info, request, w)
	if err != nil || w.body == nil || w.body.ended.Load() || isGRPC(from.Header) {
		return err
	}
	if from.ProtoMajor == 2 { // net/http resets the stream of an unread body, and curl then drops the response
		if err := w.Flush(); err != nil {
			return err
		}
		discard(w.body, w.control.SetReadDeadline, uploadLinger, streamSilence)
	}
	return from.Context().Err() // an abandoned upload has cost a connection too
}

func isGRPC(header http.Header) bool {
	return strings.HasPrefix(header.Get("Content-Type"), "application/grpc")
}

func (h streamHandler) fromNetHTTP(from *http.Request, w *streamResponder) (*httpmsg.Request, *httpmsg.Malformed) {
	r := &httpmsg.Request{
		Method: from.Method, Target: from.RequestURI, Host: from.Host, Proto: "HTTP/" + strconv.Itoa(from.ProtoMajor),
		Header: httpmsg.FromMap(from.Header), Length: from.ContentLength,
		AcceptsTrailers: httpguts.HeaderValuesContainsToken(from.Header["Te"], "trailers"),
	}
	lengths := from.Header["Content-Length"]
	for _, text := range lengths {
		if n, ok := httpmsg.ParseLength(text); !ok || n != r.Length || len(lengths) > 1 {
			return nil, httpmsg.BadRequest("Content-Length is not the one length of the body")
		}
	}
	for _, host := range from.Header["Host"] {
		if !httpmsg.SameHost(host, r.Host, h.info.TLS != nil) {
			return nil, httpmsg.BadRequest(":authority and Host name different hosts")
		}
	}
	if r.Host == "" {
		return nil, httpmsg.BadRequest("there is no :authority")
	}
	if malformed := r.Validate(); malformed != nil {
		return nil, malformed
	}
	if r.Length == 0 {
		if lengths == nil {
			r.Length = httpmsg.UnknownLength
		}
		return r, nil
	}
	if r.Header.AnnounceTrailer(from.Trailer) {
		r.Length = httpmsg.UnknownLength
	}
	r.ExpectContinue = strings.EqualFold(from.Header.Get("Expect"), "100-continue")
	body := &streamBody{from: from.Body, request: from, responder: w, expectContinue: r.ExpectContinue}
	if from.ProtoMajor == 3 && lengths == nil && !r.ExpectContinue && r.Method != http.MethodPost && r.Method != http.MethodPut {
		if h.peekEmpty(body) {
			return r, nil
		}
	}
	r.Body, w.body = body, body
	return r, nil
}

// peekEmpty waits to see whether an HTTP/3 request has a body, which its head does
// not say. Otherwise every GET would be sent on as chunked, which many backends reject.
func (h streamHandler) peekEmpty(b *streamBody) bool {
	buffered := bufio.NewReaderSize(b.from, 16)
	b.from = buffered
	_ = b.responder.control.SetReadDeadline(time.Now().Add(h.Timeouts.Body))
	_, err := buffered.Peek(1)
	if err == nil {
		_ = b.responder.control.SetReadDeadline(time.Time{})
	}
	return httpmsg.IsEOF(err)
}

type streamBody struct {
	from           io.Reader
	request        *http.Request
	responder      *streamResponder
	expectContinue bool
	read           int64
	ended          atomic.Bool
	mu             sync.Mutex // serialises Read, which an abandoned attempt may still be in
}

func (b *streamBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.expectContinue {
		b.expectContinue = false
		b.responder.WriteInterim(http.StatusContinue, nil)
	}
	n, err := b.from.Read(p)
	b.read += int64(n)
	b.ended.Store(err != nil || b.read == b.request.ContentLength)
	return n, err
}

func (*streamBody) Ready() bool { return false }

func (b *streamBody) Trailer() httpmsg.Header { return httpmsg.FromMap(b.request.Trailer) }

type streamResponder struct {
	to           http.ResponseWriter
	control      *http.ResponseController
	writeTimeout time.Duration
	body         *streamBody // the request's; nil: none
	interimGate
}

func (w *streamResponder) WriteInterim(status int, header httpmsg.Header) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.final {
		header.CopyTo(w.to.Header())
		w.to.WriteHeader(status)
		clear(w.to.Header())
	}
}

func (*streamResponder) SwitchProtocols(*httpmsg.Response) (httpmsg.Tunnel, func(), error) {
	return nil, nil, errors.ErrUnsupported // only HTTP/1.1 requests can ask for an upgrade
}

func (w *streamResponder) WriteHead(r *httpmsg.Response) {
	w.endInterim()
	header := w.to.Header()
	header["Content-Type"] = nil // or the server guesses one
	r.Header.CopyTo(header)
	if announced := r.Header.List("Trailer"); announced != nil {
		// If a name is also in the header, net/http and quic-go would send that value as the trailer.
		header["Trailer"] = slices.DeleteFunc(announced, func(name string) bool { return header.Values(name) != nil })
	}
	// Once curl has the stated length it reads no more, not even the window updates that its upload needs.
	uploading := r.WantsBody && w.body != nil && !w.body.ended.Load()
	if r.Length != httpmsg.UnknownLength && r.Status != http.StatusNoContent && !uploading {
		header.Set("Content-Length", strconv.FormatInt(r.Length, 10))
	} else {
		header["Content-Length"] = nil // or the server makes one up, even for a HEAD
	}
	w.to.WriteHeader(r.Status)
}

// Write sets a deadline that also covers the Flush or End that follows.
func (w *streamResponder) Write(p []byte) (int, error) {
	_ = w.control.SetWriteDeadline(time.Now().Add(w.writeTimeout))
	return w.to.Write(p)
}

func (w *streamResponder) Flush() error {
	err := w.control.Flush()
	_ = w.control.SetWriteDeadline(time.Time{}) // or HTTP/2 resets a stream that is only idle
	return err
}

func (w *streamResponder) End(trailer httpmsg.Header) error {
	header := w.to.Header()
	for _, f := range trailer {
		header.Add(http.TrailerPrefix+http.CanonicalHeaderKey(f.Name), f.Value)
	}
	return nil
}
