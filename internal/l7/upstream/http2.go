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

	"example.com/fwd/internal/wire/httpmsg"
)

var errHangsUp = errors.New("the backend closes each connection at once; check that it speaks HTTP/2")

// sharedExchange is a request and its response on an HTTP/2 stream.
type sharedExchange struct {
	backend  *Backend
	conn     *sharedConn
	cancel   context.CancelFunc
	raw      *http.Response
	response httpmsg.Response
	wrote    atomic.Bool

	mu      sync.Mutex // interim responses arrive on the connection's goroutine
	inform  func(int, httpmsg.Header)
	interim int
	told    chan struct{} // closed once those so far have been passed on
}

func (b *Backend) doShared(ctx context.Context, call Call) (Exchange, *Failure) {
	c, served, err := b.takeShared(ctx, &call)
	if err != nil {
		return nil, &Failure{Err: err, Unsent: true}
	}
	x := &sharedExchange{backend: b, conn: c, inform: call.Inform}
	ctx, x.cancel = context.WithCancel(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		WroteHeaders:   func() { x.wrote.Store(true) },
		Got1xxResponse: x.gotInterim,
	}))
	x.raw, err = c.RoundTrip(b.convert(ctx, call.Request)) //nolint:bodyclose // Close does
	x.mu.Lock()
	x.inform = nil
	x.mu.Unlock()
	if x.told != nil {
		<-x.told
	}
	if err != nil {
		failure, lost := &Failure{Err: err}, false
		if ctx.Err() == nil {
			failure, lost = explain(err, x.wrote.Load(), served)
		}
		x.cancel()
		b.releaseShared(c, false, lost)
		return nil, failure
	}
	if why := x.receive(call.Request.Method); why != nil {
		x.Close()
		return nil, &Failure{Err: why}
	}
	return x, nil
}

// Errors that net/http does not export.
const (
	beyondGoAway = "Transport received Server's graceful shutdown GOAWAY"
	beyondLimit  = "request header list larger than peer's advertised limit"
)

// explain reads an error of net/http, and reports whether its connection is lost.
// It compares whole texts, because others quote the backend.
func explain(err error, wrote, served bool) (failure *Failure, lost bool) {
	text := strings.TrimPrefix(err.Error(), "http2: ")
	if text == beyondLimit {
		return &Failure{Err: ErrHeaderTooLarge}, false
	}
	reset, wasReset := errors.AsType[http2.StreamError](err)
	// The two ways to promise that a request was not acted on (RFC 9113, section 8.7).
	unprocessed := wasReset && reset.Code == http2.ErrCodeRefusedStream || text == beyondGoAway
	return &Failure{Err: err, Unsent: unprocessed || !wrote, Stale: unprocessed || served && !wasReset}, !wasReset
}

// receive also refuses what net/http lets pass, though it is malformed (RFC 9113, sections 8.1.1 and 8.2.2).
func (x *sharedExchange) receive(method string) *httpmsg.Malformed {
	raw := x.raw
	if raw.StatusCode < http.StatusOK || raw.StatusCode > 999 {
		return httpmsg.Bad("the status is not a final one")
	}
	for _, name := range [...]string{"Connection", "Keep-Alive", "Proxy-Connection", "Transfer-Encoding", "Upgrade"} {
		if raw.Header[name] != nil {
			return httpmsg.Bad("HTTP/2 has no " + name)
		}
	}
	stated := raw.Header["Content-Length"] != nil
	if stated && raw.ContentLength < 0 {
		return httpmsg.Bad("Content-Length is not one number")
	}
	x.response = httpmsg.Response{Status: raw.StatusCode, Header: httpmsg.FromMap(raw.Header), Length: raw.ContentLength}
	// For a 304 net/http says 0, which a cache would take for the stored body's length.
	if x.response.Header.Announce(raw.Trailer) || raw.StatusCode == http.StatusNotModified && !stated {
		x.response.Length = httpmsg.Unknown
	}
	// A trailer may follow a stated length of 0.
	if (stated || x.response.Length != 0) && !httpmsg.Bodiless(method, raw.StatusCode) {
		x.response.Body = x
	}
	return nil
}

func (b *Backend) convert(ctx context.Context, r *httpmsg.Request) *http.Request {
	target := &url.URL{Scheme: "http", Host: r.Host}
	if b.options.TLS != nil {
		target.Scheme = "https"
	}
	// An opaque path is sent as it is.
	target.Opaque, target.RawQuery, target.ForceQuery = strings.Cut(r.Target, "?")
	out := &http.Request{Method: r.Method, URL: target, Host: r.Host, Header: make(http.Header, len(r.Header)+2)}
	out.Header["User-Agent"] = nil // or net/http adds its own
	r.Header.CopyTo(out.Header)
	delete(out.Header, "Trailer")
	if r.Trailers {
		out.Header.Set("Te", "trailers")
	}
	if r.Continue {
		out.Header.Set("Expect", "100-continue")
	}
	if r.Body != nil {
		out.Trailer = http.Header{}
		for _, name := range r.Header.List("Trailer") {
			if mayTrail(name) {
				out.Trailer[http.CanonicalHeaderKey(name)] = nil
			}
		}
		out.Body, out.ContentLength = newRequestBody(ctx, r.Body, out.Trailer), r.Length
	}
	return out.WithContext(ctx)
}

func (x *sharedExchange) gotInterim(status int, header textproto.MIMEHeader) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.interim++; x.interim >= maxInterim {
		return errTooManyInterim
	}
	if x.inform != nil && status > http.StatusSwitchingProtocols {
		// A slow client must not hold up the connection's other streams.
		inform, earlier, told := x.inform, x.told, make(chan struct{})
		x.told = told
		go func() {
			if earlier != nil {
				<-earlier
			}
			inform(status, httpmsg.FromMap(http.Header(header)))
			close(told)
		}()
	}
	return nil
}

func (x *sharedExchange) Response() *httpmsg.Response { return &x.response }

func (x *sharedExchange) Read(p []byte) (int, error) { return x.raw.Body.Read(p) }

// Ready spares an empty body the flush: gRPC tells a response that is all head
// by its ending the stream.
func (x *sharedExchange) Ready() bool { return x.response.Length == 0 }

func (x *sharedExchange) Trailer() httpmsg.Header { return httpmsg.FromMap(x.raw.Trailer) }

func (x *sharedExchange) Close() {
	x.cancel()
	x.raw.Body.Close()
	x.backend.releaseShared(x.conn, true, false)
}
