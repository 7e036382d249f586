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

	"example.com/fwd/internal/httpmsg"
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
		abandoned := ctx.Err() != nil
		x.cancel()
		unsent := !abandoned && (!x.wrote.Load() || unprocessed(err))
		lost := !abandoned && !strings.Contains(err.Error(), "stream error")
		b.releaseShared(c, false, lost)
		return nil, &Failure{Err: err, Unsent: unsent, Stale: served && lost || !abandoned && unprocessed(err)}
	}
	x.response = httpmsg.Response{Status: x.raw.StatusCode, Header: httpmsg.FromMap(x.raw.Header), Length: x.raw.ContentLength}
	if x.raw.StatusCode < http.StatusOK || x.raw.StatusCode > 999 {
		x.Close()
		return nil, &Failure{Err: httpmsg.Bad("the status is not a final one")}
	}
	if x.raw.StatusCode == http.StatusNotModified && x.raw.Header["Content-Length"] == nil {
		x.response.Length = httpmsg.Unknown // net/http says 0, which a cache would take for the stored body's
	}
	if x.response.Header.Announce(x.raw.Trailer) {
		x.response.Length = httpmsg.Unknown
	}
	if x.response.Length != 0 && !httpmsg.Bodiless(call.Request.Method, x.raw.StatusCode) {
		x.response.Body = x
	}
	return x, nil
}

// unprocessed recognises a backend's promise that it has not acted on a request
// (RFC 9113, section 8.7). net/http exports neither error.
func unprocessed(err error) bool {
	text := err.Error()
	return strings.Contains(text, "REFUSED_STREAM") || strings.Contains(text, "graceful shutdown GOAWAY")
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
			if httpmsg.KindOf(name) == httpmsg.EndToEnd && !strings.EqualFold(name, "Trailer") {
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

func (*sharedExchange) Ready() bool { return false }

func (x *sharedExchange) Trailer() httpmsg.Header { return httpmsg.FromMap(x.raw.Trailer) }

func (x *sharedExchange) Close() {
	x.cancel()
	x.raw.Body.Close()
	x.backend.releaseShared(x.conn, true, false)
}
