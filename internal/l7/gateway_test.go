package l7_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

func TestViaNamesEachHop(t *testing.T) {
	const routes = "routes: [{match: {path: /none}, pool: app, request_headers: {remove: Via}}]"
	eachVersionPair(t, routes, mirror, func(t *testing.T, _ *fixture, c client, front int) {
		own := []string{1: "1.1 fwd", 2: "2 fwd", 3: "3 fwd"}[front]
		expect(t, "Via", strings.Join(c.get("/", "Via", "1.0 cache").mirrored(t).Header["Via"], ", "), "1.0 cache, "+own)
		expect(t, "Via where it is removed", c.get("/none").mirrored(t).Header.Get("Via"), "")
	})
}

func TestMaxForwardsCountsDown(t *testing.T) {
	t.Parallel()
	c := newFixture(t).serve("", "", server(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header["Max-Forwards"])
	})).client(1)
	for _, test := range []struct{ method, limit, want string }{
		{"OPTIONS", "1", "200 [0]"},
		{"TRACE", "99999999999999999999", "200 [2147483646]"},
		{"OPTIONS", "0", "200 "},
		{"TRACE", "0", "501 "},
		{"GET", "0", "200 [0]"},
		{"OPTIONS", "-1", "400 400 Bad Request: Max-Forwards is not one number\n"},
	} {
		got := c.send(c.request(test.method, "/", nil, "Max-Forwards", test.limit))
		expect(t, test.method+" with "+test.limit, fmt.Sprint(got.status, " ", got.body), test.want)
	}
	expect(t, "OPTIONS without a limit", c.send(c.request(http.MethodOptions, "/", nil)).body, "[]")
}

func TestARefusedHeadGetsNoBody(t *testing.T) {
	t.Parallel()
	got := newFixture(t).serve("", "", server(t, mirror)).dial("HEAD / HTTP/1.1\r\n\r\n").readToEOF()
	if !strings.HasPrefix(got, "HTTP/1.1 400 ") || !strings.HasSuffix(got, "\r\n\r\n") {
		t.Errorf("the answer is %q", got)
	}
}

func TestAFieldMayStandInBothHeaderAndTrailer(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	r.serve("", r.tlsKeys(), rawServer(t, func(w rawConn) {
		if request, err := http.ReadRequest(w.reader); err == nil {
			w.send("HTTP/1.1 200 OK\r\nConnection: close\r\nTrailer: " + request.URL.Path[1:] + "\r\nTiming: early\r\n" +
				"Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nTiming: late\r\n\r\n")
		}
	}))
	for version := 1; version <= 3; version++ {
		for _, announced := range []string{"Timing", "Other"} {
			got := r.client(version).get("/" + announced)
			expect(t, fmt.Sprint("HTTP/", version, " with ", announced), fmt.Sprint(got.header["Timing"], got.trailer["Timing"]), "[early] [late]")
		}
	}
}

// h2Framer is one side of an HTTP/2 connection that writes what net/http would not.
type h2Framer struct {
	*http2.Framer
}

func newH2Framer(w rawConn) h2Framer {
	f := h2Framer{http2.NewFramer(w, w.reader)}
	f.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	return f
}

// head takes names and values in turn. What is read next shows a failure.
func (f h2Framer) head(stream uint32, end bool, fields ...string) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for i := 0; i < len(fields); i += 2 {
		_ = encoder.WriteField(hpack.HeaderField{Name: fields[i], Value: fields[i+1], Sensitive: true})
	}
	_ = f.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: block.Bytes(), EndStream: end, EndHeaders: true})
}

// nextHead is nil once the connection has ended.
func (f h2Framer) nextHead() *http2.MetaHeadersFrame {
	for {
		frame, err := f.ReadFrame()
		if head, ok := frame.(*http2.MetaHeadersFrame); ok || err != nil {
			return head
		}
	}
}

// h2FrameServer starts a backend that ends a connection once answer reports false.
func h2FrameServer(t *testing.T, answer func(f h2Framer, request *http2.MetaHeadersFrame) bool) string {
	return rawServer(t, func(w rawConn) {
		_, _ = w.reader.Discard(len(http2.ClientPreface))
		f := newH2Framer(w)
		_ = f.WriteSettings()
		for head := f.nextHead(); head != nil; head = f.nextHead() {
			if !answer(f, head) {
				_ = w.CloseWrite() // a reset could overtake the last frame
			}
		}
	})
}

func TestHostMustMatchTheAuthority(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "", server(t, mirror))
	for host, want := range map[string]string{"A.test:80": "200", "a.test:81": "400", "b.test": "400"} {
		f := newH2Framer(r.dial(http2.ClientPreface))
		check(t, f.WriteSettings())
		f.head(1, true, ":method", "GET", ":scheme", "http", ":path", "/", ":authority", "a.test", "host", host)
		expect(t, "the status with "+host, f.nextHead().PseudoValue("status"), want)
	}
}

func TestHTTP2ResponsesAreReadStrictly(t *testing.T) {
	t.Parallel()
	c := newFixture(t).serve("passive: false, http: {protocol: http2}", "", h2FrameServer(t, func(f h2Framer, request *http2.MetaHeadersFrame) bool {
		f.head(request.StreamID, false, strings.Split(":status/200"+request.PseudoValue("path"), "/")...)
		f.head(request.StreamID, true, "sum", "42")
		return true
	})).client(2)
	for _, fields := range []string{"/connection/x/x/1", "/transfer-encoding/chunked", "/content-length/x", "/content-length/0/content-length/1"} {
		expect(t, "the status with "+fields, c.get(fields).status, http.StatusBadGateway)
	}
	expect(t, "the trailer after a length of 0", c.get("/content-length/0").trailer.Get("Sum"), "42")
}

func TestAHeadersOnlyResponseEndsTheStream(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("http: {protocol: http2}", "", h2FrameServer(t, func(f h2Framer, request *http2.MetaHeadersFrame) bool {
		f.head(request.StreamID, true, ":status", "200", "content-length", "0", "grpc-status", "14")
		return true
	}))
	f := newH2Framer(r.dial(http2.ClientPreface))
	check(t, f.WriteSettings())
	f.head(1, true, ":method", "POST", ":scheme", "http", ":path", "/", ":authority", "a")
	expect(t, "the end of the stream", f.nextHead().StreamEnded(), true)
	expect(t, "the failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 1)
}

func TestAPostIsSentAgainOnlyIfItWasNotProcessed(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		fail func(f h2Framer, stream uint32) error
		want int
	}{
		"a refused stream":   {func(f h2Framer, stream uint32) error { return f.WriteRSTStream(stream, http2.ErrCodeRefusedStream) }, http.StatusOK},
		"a GOAWAY before it": {func(f h2Framer, _ uint32) error { return f.WriteGoAway(0, http2.ErrCodeNo, nil) }, http.StatusOK},
		"a GOAWAY after it":  {func(f h2Framer, stream uint32) error { return f.WriteGoAway(stream, http2.ErrCodeRefusedStream, nil) }, http.StatusBadGateway},
	} {
		var heads atomic.Int32
		c := newFixture(t).serve("http: {protocol: http2}", "", h2FrameServer(t, func(f h2Framer, request *http2.MetaHeadersFrame) bool {
			if heads.Add(1) == 1 {
				_ = test.fail(f, request.StreamID)
				return false
			}
			f.head(request.StreamID, true, ":status", "200")
			return true
		})).client(1)
		expect(t, "the status after "+name, c.send(c.request(http.MethodPost, "/", nil)).status, test.want)
	}
}

func TestARequestUnfitForHTTP2IsNoBackendFailure(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("http: {protocol: http2}", "", tunedServer(t, mirror, func(s *http.Server) { s.MaxHeaderBytes = 4096 }))
	const post = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n"
	first := r.dial(post + "Trailer: no name, Sum\r\n\r\n0\r\nAuthorization: x\r\nSum: 1\r\n\r\n").response().mirrored(t)
	expect(t, "the trailer", fmt.Sprint(first.Trailer), "map[Sum:[1]]")
	large := "Large: " + strings.Repeat("x", 8192) + "\r\n\r\n"
	expect(t, "the status for a large header", r.dial(post+large+"0\r\n\r\n").response().status, http.StatusRequestHeaderFieldsTooLarge)
	expect(t, "the status for a large trailer", r.dial(post+"\r\n0\r\n"+large).response().status, http.StatusRequestHeaderFieldsTooLarge)
	expect(t, "the next connection", r.client(1).get("/").mirrored(t).From, first.From)
	expect(t, "the failures", r.MustStatus().Pools[0].Backends[0].HTTP.Failures, 0)
}

func TestADialThatEndsAfterCloseIsClosed(t *testing.T) {
	t.Parallel()
	dialled, retired, closed := make(chan struct{}), make(chan struct{}), atomic.Bool{}
	const keys = "http: {protocol: http2, connect_timeout: 1m}"
	r := newFixture(t).serve(keys, "", rawServer(t, func(w rawConn) {
		close(dialled)
		<-retired
		_ = newH2Framer(w).WriteSettings()
		_, _ = io.Copy(io.Discard, w.reader)
		closed.Store(true)
	}))
	w := r.dial("GET / HTTP/1.1\r\nHost: a\r\n\r\n")
	<-dialled
	w.Close()
	eventually(t, "the request has ended", func() bool { return r.faults("client_gone") == 1 })
	r.stop()
	close(retired)
	eventually(t, "the connection is closed", closed.Load)
}
