package upstream

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/net/http2"

	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/wire/httpmsg"
)

var errClosesAtOnce = errors.New("the backend closes each connection at once; check that it speaks HTTP/2")

// http2Exchange is a request and its response on an HTTP/2 stream.
type http2Exchange struct {
	pool         *ConnPool
	conn         *http2Conn
	call         Call
	cancel       context.CancelFunc
	raw          *http.Response
	response     httpmsg.Response
	wroteHeaders atomic.Bool
	upload       *Upload // nil: no body

	mu           sync.Mutex // guards the fields below, which the connection's goroutine uses too
	onInterim    func(int, httpmsg.Header)
	interimCount int
	interims     concurrent.Sequence // passes them on, so that a slow client does not hold up the connection's other streams
}

func (p *ConnPool) doHTTP2(ctx context.Context, call Call) (Exchange, *Failure) {
	c, reused, err := p.acquireHTTP2(ctx, &call)
	if err != nil {
		return nil, &Failure{Err: err, Unsent: true}
	}
	x := &http2Exchange{pool: p, conn: c, call: call, onInterim: call.OnInterim}
	trace := &httptrace.ClientTrace{WroteHeaders: func() { x.wroteHeaders.Store(true) }, Got1xxResponse: x.gotInterim}
	if call.Request.Body != nil {
		x.upload = newUpload()
		trace.WroteRequest = func(wrote httptrace.WroteRequestInfo) { x.upload.end(wrote.Err) }
	}
	ctx, x.cancel = context.WithCancel(httptrace.WithClientTrace(ctx, trace))
	err = call.contain(func() (err error) {
		x.raw, err = c.RoundTrip(p.toNetHTTP(ctx, &x.call, x.upload)) //nolint:bodyclose // x.Close closes it
		return err
	})
	x.mu.Lock()
	x.onInterim = nil
	x.mu.Unlock()
	<-x.interims.Done()
	if err != nil {
		failure, lost := &Failure{Err: err}, false
		if ctx.Err() == nil {
			failure, lost = classifyHTTP2Error(err, x.wroteHeaders.Load(), reused)
		}
		x.cancel()
		p.releaseHTTP2(c, false, lost)
		return nil, failure
	}
	if err := call.contain(x.receive); err != nil {
		x.Close()
		return nil, &Failure{Err: err}
	}
	return x, nil
}

// The texts of errors that net/http does not export.
const (
	goAwayText      = "Transport received Server's graceful shutdown GOAWAY"
	headerLimitText = "request header list larger than peer's advertised limit"
)

// classifyHTTP2Error converts an error from net/http, and reports whether the connection
// is lost. It compares whole texts, because other errors include text from the backend.
func classifyHTTP2Error(err error, wrote, reused bool) (failure *Failure, lost bool) {
	text := strings.TrimPrefix(err.Error(), "http2: ")
	if text == headerLimitText {
		return &Failure{Err: ErrHeaderTooLarge}, false
	}
	reset, wasReset := errors.AsType[http2.StreamError](err)
	// REFUSED_STREAM and GOAWAY both guarantee that the request was not processed (RFC 9113, section 8.7).
	unprocessed := wasReset && reset.Code == http2.ErrCodeRefusedStream || text == goAwayText
	return &Failure{Err: err, Unsent: unprocessed || !wrote, Stale: unprocessed || reused && !wasReset}, !wasReset
}

// receive converts the response. It rejects malformed ones that net/http accepts
// (RFC 9113, sections 8.1.1 and 8.2.2).
func (x *http2Exchange) receive() error {
	raw := x.raw
	if raw.StatusCode < http.StatusOK || raw.StatusCode > 999 {
		return httpmsg.BadRequest("the status is not a final one")
	}
	for _, name := range [...]string{"Connection", "Keep-Alive", "Proxy-Connection", "Transfer-Encoding", "Upgrade"} {
		if raw.Header[name] != nil {
			return httpmsg.BadRequest("HTTP/2 has no " + name)
		}
	}
	stated := raw.Header["Content-Length"] != nil
	if stated && raw.ContentLength < 0 {
		return httpmsg.BadRequest("Content-Length is not one number")
	}
	x.response = httpmsg.Response{Status: raw.StatusCode, Header: httpmsg.FromMap(raw.Header), Length: raw.ContentLength}
	x.response.WantsBody = x.upload != nil && raw.StatusCode < http.StatusMultipleChoices // else net/http stops sending
	hasTrailer := x.response.Header.AnnounceTrailer(raw.Trailer)
	// net/http gives a 304 a length of 0, which a cache would take for its stored body's length.
	if hasTrailer || raw.StatusCode == http.StatusNotModified && !stated {
		x.response.Length = httpmsg.UnknownLength
	}
	// A trailer may follow a stated length of 0.
	if (stated || x.response.Length != 0) && !httpmsg.Bodiless(x.call.Request.Method, raw.StatusCode) {
		x.response.Body = x
	}
	return nil
}

func (p *ConnPool) toNetHTTP(ctx context.Context, call *Call, upload *Upload) *http.Request {
	r := call.Request
	target := &url.URL{Scheme: "http", Host: r.Host}
	if p.options.TLS != nil {
		target.Scheme = "https"
	}
	// An opaque path is sent as it is.
	target.Opaque, target.RawQuery, target.ForceQuery = strings.Cut(r.Target, "?")
	if strings.HasPrefix(target.Opaque, "//") { // it would be read as a host. net/http takes this one off again
		target.Opaque = "//" + r.Host + target.Opaque
	}
	out := &http.Request{Method: r.Method, URL: target, Host: r.Host, Header: make(http.Header, len(r.Header)+2)}
	out.Header["User-Agent"] = nil // or net/http adds its own
	r.Header.CopyTo(out.Header)
	delete(out.Header, "Trailer")
	if r.AcceptsTrailers {
		out.Header.Set("Te", "trailers")
	}
	if r.ExpectContinue {
		out.Header.Set("Expect", "100-continue")
	}
	if r.Body != nil {
		out.Trailer = http.Header{}
		for _, name := range r.Header.List("Trailer") {
			if allowedInTrailer(name) {
				out.Trailer[http.CanonicalHeaderKey(name)] = nil
			}
		}
		out.Body, out.ContentLength = uploadBody{newRequestBody(ctx, call, out.Trailer), upload}, r.Length
	}
	return out.WithContext(ctx)
}

func (x *http2Exchange) gotInterim(status int, header textproto.MIMEHeader) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.interimCount++
	if x.interimCount >= maxInterim {
		return errTooManyInterim
	}
	if onInterim := x.onInterim; onInterim != nil && status > http.StatusSwitchingProtocols {
		x.interims.Go(func() {
			_ = x.call.contain(func() error { onInterim(status, httpmsg.FromMap(http.Header(header))); return nil })
		})
	}
	return nil
}

func (x *http2Exchange) Response() *httpmsg.Response { return &x.response }

func (x *http2Exchange) Upload() *Upload { return x.upload }

func (x *http2Exchange) Read(buf []byte) (int, error) { return x.raw.Body.Read(buf) }

// Ready is true for an empty body, so that its head is not flushed early. A gRPC
// trailers-only response must end the stream with its HEADERS frame.
func (x *http2Exchange) Ready() bool { return x.response.Length == 0 }

func (x *http2Exchange) Trailer() httpmsg.Header { return httpmsg.FromMap(x.raw.Trailer) }

func (x *http2Exchange) Close() {
	x.cancel()
	x.raw.Body.Close()
	x.pool.releaseHTTP2(x.conn, true, false)
}
