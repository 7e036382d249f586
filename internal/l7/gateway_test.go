package l7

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
	eachPair(t, routes, mirror, func(t *testing.T, _ *rig, c client, front int) {
		own := []string{1: "1.1 fwd", 2: "2 fwd", 3: "3 fwd"}[front]
		expect(t, "Via", strings.Join(c.get("/", "Via", "1.0 cache").seen(t).Header["Via"], ", "), "1.0 cache, "+own)
		expect(t, "Via where it is removed", c.get("/none").seen(t).Header.Get("Via"), "")
	})
}

func TestMaxForwardsCountsDown(t *testing.T) {
	t.Parallel()
	c := newRig(t).serve("", "", server(t, func(w http.ResponseWriter, r *http.Request) {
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
	got := newRig(t).serve("", "", server(t, mirror)).dial("HEAD / HTTP/1.1\r\n\r\n").rest()
	if !strings.HasPrefix(got, "HTTP/1.1 400 ") || !strings.HasSuffix(got, "\r\n\r\n") {
		t.Errorf("the answer is %q", got)
	}
}

func TestAFieldMayStandInBothHeaderAndTrailer(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.serve("", r.tlsKeys(), bareServer(t, func(w wire) {
		if request, err := http.ReadRequest(w.reader); err == nil {
			w.say("HTTP/1.1 200 OK\r\nConnection: close\r\nTrailer: " + request.URL.Path[1:] + "\r\nTiming: early\r\n" +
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

// frames is one side of an HTTP/2 connection that writes what net/http would not.
type frames struct {
	*http2.Framer
}

func newFrames(w wire) frames {
	f := frames{http2.NewFramer(w, w.reader)}
	f.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	return f
}

// head takes names and values in turn. What is read next shows a failure.
func (f frames) head(stream uint32, end bool, fields ...string) {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for i := 0; i < len(fields); i += 2 {
		_ = encoder.WriteField(hpack.HeaderField{Name: fields[i], Value: fields[i+1], Sensitive: true})
	}
	_ = f.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: block.Bytes(), EndStream: end, EndHeaders: true})
}

// nextHead is nil once the connection has ended.
func (f frames) nextHead() *http2.MetaHeadersFrame {
	for {
		frame, err := f.ReadFrame()
		if head, ok := frame.(*http2.MetaHeadersFrame); ok || err != nil {
			return head
		}
	}
}

// framedServer starts a backend that ends a connection once answer reports false.
func framedServer(t *testing.T, answer func(f frames, request *http2.MetaHeadersFrame) bool) string {
	return bareServer(t, func(w wire) {
		_, _ = w.reader.Discard(len(http2.ClientPreface))
		f := newFrames(w)
		_ = f.WriteSettings()
		for head := f.nextHead(); head != nil; head = f.nextHead() {
			if !answer(f, head) {
				_ = w.CloseWrite() // a reset could overtake the last frame
			}
		}
	})
}

func TestHostMayRespellTheAuthority(t *testing.T) {
	t.Parallel()
	r := newRig(t).serve("", "", server(t, mirror))
	for host, want := range map[string]string{"A.test:80": "200", "a.test:81": "400", "b.test": "400"} {
		f := newFrames(r.dial(http2.ClientPreface))
		check(t, f.WriteSettings())
		f.head(1, true, ":method", "GET", ":scheme", "http", ":path", "/", ":authority", "a.test", "host", host)
		expect(t, "the status with "+host, f.nextHead().PseudoValue("status"), want)
	}
}

func TestHTTP2ResponsesAreReadStrictly(t *testing.T) {
	t.Parallel()
	c := newRig(t).serve("passive: false, http: {protocol: http2}", "", framedServer(t, func(f frames, request *http2.MetaHeadersFrame) bool {
		f.head(request.StreamID, false, strings.Split(":status/200"+request.PseudoValue("path"), "/")...)
		f.head(request.StreamID, true, "sum", "42")
		return true
	})).client(2)
	for _, fields := range []string{"/connection/x/x/1", "/transfer-encoding/chunked", "/content-length/x", "/content-length/0/content-length/1"} {
		expect(t, "the status with "+fields, c.get(fields).status, http.StatusBadGateway)
	}
	expect(t, "the trailer after a length of 0", c.get("/content-length/0").trailer.Get("Sum"), "42")
}

func TestAResponseThatIsAllHeadStaysSo(t *testing.T) {
	t.Parallel()
	r := newRig(t).serve("http: {protocol: http2}", "", framedServer(t, func(f frames, request *http2.MetaHeadersFrame) bool {
		f.head(request.StreamID, true, ":status", "200", "content-length", "0", "grpc-status", "14")
		return true
	}))
	f := newFrames(r.dial(http2.ClientPreface))
	check(t, f.WriteSettings())
	f.head(1, true, ":method", "POST", ":scheme", "http", ":path", "/", ":authority", "a")
	expect(t, "the end of the stream", f.nextHead().StreamEnded(), true)
	expect(t, "the failures", r.status().Pools[0].Backends[0].HTTP.Failures, 1)
}

func TestAPostIsSentAgainOnlyIfItWasNotProcessed(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		fail func(f frames, stream uint32) error
		want int
	}{
		"a refused stream":   {func(f frames, stream uint32) error { return f.WriteRSTStream(stream, http2.ErrCodeRefusedStream) }, http.StatusOK},
		"a GOAWAY before it": {func(f frames, _ uint32) error { return f.WriteGoAway(0, http2.ErrCodeNo, nil) }, http.StatusOK},
		"a GOAWAY after it":  {func(f frames, stream uint32) error { return f.WriteGoAway(stream, http2.ErrCodeRefusedStream, nil) }, http.StatusBadGateway},
	} {
		var heads atomic.Int32
		c := newRig(t).serve("http: {protocol: http2}", "", framedServer(t, func(f frames, request *http2.MetaHeadersFrame) bool {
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

func TestWhatHTTP2CannotCarryIsNotTheBackendsFailure(t *testing.T) {
	t.Parallel()
	r := newRig(t).serve("http: {protocol: http2}", "", tunedServer(t, mirror, func(s *http.Server) { s.MaxHeaderBytes = 4096 }))
	const post = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n"
	first := r.dial(post + "Trailer: no name, Sum\r\n\r\n0\r\nAuthorization: x\r\nSum: 1\r\n\r\n").response().seen(t)
	expect(t, "the trailer", fmt.Sprint(first.Trailer), "map[Sum:[1]]")
	large := "Large: " + strings.Repeat("x", 8192) + "\r\n\r\n"
	expect(t, "the status for a large header", r.dial(post+large+"0\r\n\r\n").response().status, http.StatusRequestHeaderFieldsTooLarge)
	expect(t, "the status for a large trailer", r.dial(post+"\r\n0\r\n"+large).response().status, http.StatusRequestHeaderFieldsTooLarge)
	expect(t, "the next connection", r.client(1).get("/").seen(t).From, first.From)
	expect(t, "the failures", r.status().Pools[0].Backends[0].HTTP.Failures, 0)
}

func TestAConnectionThatComesTooLateIsClosed(t *testing.T) {
	t.Parallel()
	dialled, retired, closed := make(chan struct{}), make(chan struct{}), atomic.Bool{}
	const keys = "http: {protocol: http2, connect_timeout: 1m}"
	r := newRig(t).serve(keys, "", bareServer(t, func(w wire) {
		close(dialled)
		<-retired
		_ = newFrames(w).WriteSettings()
		_, _ = io.Copy(io.Discard, w.reader)
		closed.Store(true)
	}))
	w := r.dial("GET / HTTP/1.1\r\nHost: a\r\n\r\n")
	<-dialled
	w.Close()
	eventually(t, "the request has ended", func() bool { return r.faults("client_gone") == 1 })
	r.Close(0)
	close(retired)
	eventually(t, "the connection is closed", closed.Load)
}
