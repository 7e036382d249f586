package http1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"example.com/fwd/internal/wire/httpmsg"
)

const (
	post    = "POST / HTTP/1.1\r\nHost: a\r\n"
	chunked = post + "Transfer-Encoding: chunked\r\n\r\n"
)

var rejected = map[string]int{
	post + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n":          400,
	post + "Content-Length: 1\r\nContent-Length: 1\r\n\r\n":                   400,
	post + "Content-Length: 1, 1\r\n\r\n":                                     400,
	post + "Content-Length: +1\r\n\r\n":                                       400,
	post + "Content-Length: \r\n\r\n":                                         400,
	post + "Content-Length: 9223372036854775808\r\n\r\n":                      400,
	post + "Content-Length : 1\r\n\r\n":                                       400,
	post + "Transfer-Encoding: gzip, chunked\r\n\r\n":                         400,
	post + "Transfer-Encoding: chun\u212aed\r\n\r\n":                          400,
	post + "Transfer-Encoding: \vchunked\r\n\r\n":                             400,
	post + "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n": 400,
	post + "X: a\r\n b\r\n\r\n":                                               400,
	post + "X: a\rb\r\n\r\n":                                                  400,
	post + "X: a\x00\r\n\r\n":                                                 400,
	post + "X: a\nY: b\r\n\r\n":                                               400,
	post + ": a\r\n\r\n":                                                      400,
	post + "Host: a\r\n\r\n":                                                  400,
	post + "Expect: wonders\r\n\r\n":                                          417,
	post + "X: " + strings.Repeat("x", 20_000):                                431,
	post + strings.Repeat("X:\r\n", 300):                                      431,

	"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n": 400,
	"GET / HTTP/1.1\r\n\r\n":                                400,
	"GET / HTTP/1.1\r\nHost: a, b\r\n\r\n":                  400,
	"GET / HTTP/1.1\r\nHost: u@a\r\n\r\n":                   400,
	"GET / HTTP/1.1\r\nHost: a:b\r\n\r\n":                   400,
	"GET / HTTP/1.1\r\nHost: a..\r\n\r\n":                   400,
	"GET http://b/ HTTP/1.1\r\nHost: a\r\n\r\n":             400,
	"GET http://a/ HTTP/1.1\r\nHost: a:443\r\n\r\n":         400,
	"GET / HTTP/1.10\r\nHost: a\r\n\r\n":                    400,
	"GET a HTTP/1.1\r\nHost: a\r\n\r\n":                     400,
	"GET * HTTP/1.1\r\nHost: a\r\n\r\n":                     400,
	"GET  / HTTP/1.1\r\nHost: a\r\n\r\n":                    400,
	"GET /a\tb HTTP/1.1\r\nHost: a\r\n\r\n":                 400,
	"GET /#a HTTP/1.1\r\nHost: a\r\n\r\n":                   400,
	"GET /" + strings.Repeat("x", 20_000):                   414,
	"GET /\r\n\r\n":                                         400,
	"GET / HTTP/2.0\r\nHost: a\r\n\r\n":                     505,
	"CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n":             501,

	chunked + "1\na\r\n0\r\n\r\n":           400,
	chunked + "1\r\na\n0\r\n\r\n":           400,
	chunked + "1\r\nab\r\n0\r\n\r\n":        400,
	chunked + "0x1\r\na\r\n0\r\n\r\n":       400,
	chunked + "1 \r\na\r\n0\r\n\r\n":        400,
	chunked + "1;a\rb\r\na\r\n0\r\n\r\n":    400,
	chunked + "10000000000000001\r\na":      400,
	chunked + "0\r\nGET / HTTP/1.1\r\n\r\n": 400,

	chunked + strings.Repeat("1;"+strings.Repeat("x", 1000)+"\r\na\r\n", 20): 400,
}

var accepted = map[string]string{
	"\r\nGET http://A?q HTTP/1.1\r\nHost: a\r\nx-b: \t1 \r\nConnection: x-c\r\nX-C: 2\r\n\r\n": "GET /?q HTTP/1.1\r\nHost: A\r\nx-b: 1\r\n\r\n",

	"OPTIONS http://a HTTP/1.1\r\nHost: a\r\n\r\n":      "OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n",
	"GET https://a/ HTTP/1.1\r\nHost: a:443\r\n\r\n":    "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
	"GET / HTTP/1.2\r\nHost: a\r\n\r\n":                 "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
	"GET / HTTP/1.0\r\nHost: a\r\nTE: trailers\r\n\r\n": "GET / HTTP/1.1\r\nHost: a\r\n\r\n",

	post + "Connection: hop\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nHop: 1\r\nSum: 1\r\n\r\n": chunked + "0\r\nSum: 1\r\n\r\n",

	post + "Content-Length: 003\r\n\r\nabc":                           post + "Content-Length: 3\r\n\r\nabc",
	post + "Content-Length: 0\r\n\r\n":                                post + "Content-Length: 0\r\n\r\n",
	chunked + "1 \t; x\r\na\r\n0\r\n\r\n":                             chunked + "1\r\na\r\n0\r\n\r\n",
	chunked + "01;x=y\r\na\r\n0\r\nSum: 1\r\nHost: b\r\n\r\n":         chunked + "1\r\na\r\n0\r\nSum: 1\r\n\r\n",
	post + "X: " + strings.Repeat("x", 9000) + "\r\n\r\n":             post + "X: " + strings.Repeat("x", 9000) + "\r\n\r\n",
	post + "Connection: content-length\r\nContent-Length: 1\r\n\r\na": post + "Content-Length: 1\r\n\r\na",
}

// reencode reads a request and writes it again.
func reencode(from io.Reader) (*httpmsg.Request, string, error) {
	reader := NewReader(from, 16<<10)
	_ = reader.AwaitRequest() // ReadRequest gets the same error
	r, _, err := reader.ReadRequest()
	if err != nil {
		return nil, "", err
	}
	var out strings.Builder
	w := NewWriter(&out)
	w.WriteRequestHead(r)
	err = errors.Join(httpmsg.CopyBody(w, r.Body))
	return r, out.String(), err
}

func TestAFewEmptyLinesBeginNoRequest(t *testing.T) {
	for text, want := range map[string]error{"\r\n": io.EOF, "\r\n\r\n\r": io.EOF, "\r\nG": nil, "\rG": nil, strings.Repeat("\r\n", 5): nil} {
		if err := NewReader(iotest.OneByteReader(strings.NewReader(text)), 1024).AwaitRequest(); !errors.Is(err, want) {
			t.Errorf("%q gave %v, want %v", text, err, want)
		}
	}
}

func TestAmbiguityIsRejected(t *testing.T) {
	for text, status := range rejected {
		_, _, err := reencode(strings.NewReader(text))
		if malformed, ok := errors.AsType[*httpmsg.Malformed](err); !ok || malformed.Status != status {
			t.Errorf("%.100q gave %v, want status %d", text, err, status)
		}
	}
}

func TestRequestsAreWrittenInOneForm(t *testing.T) {
	for text, want := range accepted {
		for _, from := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			if _, got, err := reencode(from); got != want || err != nil {
				t.Errorf("%.100q became %.100q, %v; want %.100q", text, got, err, want)
			}
		}
		for cut := range min(len(text), 200) {
			if _, _, err := reencode(strings.NewReader(text[:cut])); !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%q, which is cut short, gave %v", text[:cut], err)
			}
		}
	}
}

func TestResponsesAreWrittenInOneForm(t *testing.T) {
	const upgrade, end = "Connection: Upgrade\r\nUpgrade: websocket\r\n", "Content-Length: 0\r\n\r\n"
	for text, want := range map[string]string{
		"HTTP/1.2 200 Fine\r\n" + upgrade: "HTTP/1.1 200 OK\r\n",
		"HTTP/1.1 426 No\r\n" + upgrade:   "HTTP/1.1 426 Upgrade Required\r\n" + upgrade,
	} {
		res, _, err := NewReader(strings.NewReader(text+end), 1024).ReadResponse(&httpmsg.Request{Method: http.MethodGet})
		if err != nil {
			t.Fatalf("%q gave %v", text, err)
		}
		var out strings.Builder
		w := NewWriter(&out)
		w.WriteResponseHead(res, http.MethodGet, Version11, true)
		if err := w.End(nil); err != nil || out.String() != want+end {
			t.Errorf("%q became %q, %v", text, out.String(), err)
		}
	}
}

func TestABodyIsHeldToItsLength(t *testing.T) {
	for _, body := range []string{"a", "abc"} {
		w := NewWriter(io.Discard)
		w.WriteRequestHead(&httpmsg.Request{Length: 2, Body: new(httpmsg.MemoryBody)})
		if _, err := httpmsg.CopyBody(w, &httpmsg.MemoryBody{Unread: []byte(body)}); !errors.Is(err, errLength) {
			t.Errorf("%q for a length of 2 gave %v", body, err)
		}
	}
}

// Whatever is passed on, another parser must read as the same single request.
func FuzzRequest(f *testing.F) {
	for text := range rejected {
		f.Add(text)
	}
	for text := range accepted {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ours, written, err := reencode(strings.NewReader(text))
		if err != nil || strings.Contains(ours.Target, "%") { // httpmsg.NormalizePath checks escapes
			return
		}
		wire := bufio.NewReaderSize(strings.NewReader(written), 64<<10)
		theirs, err := http.ReadRequest(wire)
		if err != nil && ours.Header.Get("Trailer") != "" {
			return // net/http rejects some trailer names
		} else if err == nil {
			_, err = io.Copy(io.Discard, theirs.Body)
		}
		if err != nil || wire.Buffered() > 0 || theirs.Method != ours.Method || theirs.RequestURI != ours.Target || theirs.Host != ours.Host {
			t.Errorf("%q was written as %q, which net/http reads as %+v, %v", text, written, theirs, err)
		}
	})
}

func FuzzResponse(f *testing.F) {
	f.Add("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
	f.Add("HTTP/1.1 200\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nA: b\r\n\r\n")
	f.Add("HTTP/1.0 404 No\r\n\r\nuntil the end")
	f.Add("HTTP/1.1 304 Same\r\nContent-Length: 7\r\n\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		ours, _, err := NewReader(strings.NewReader(text), 16<<10).ReadResponse(&httpmsg.Request{Method: http.MethodGet})
		if err != nil || ours.Status < http.StatusOK || ours.Header.Get("Trailer") != "" {
			return
		}
		var written bytes.Buffer
		w := NewWriter(&written)
		w.WriteResponseHead(ours, http.MethodGet, Version11, true)
		if errors.Join(httpmsg.CopyBody(w, ours.Body)) != nil {
			return
		}
		wire := bufio.NewReaderSize(&written, 64<<10)
		theirs, err := http.ReadResponse(wire, nil)
		if err == nil {
			defer theirs.Body.Close()
			_, err = io.Copy(io.Discard, theirs.Body)
		}
		if err != nil || wire.Buffered() > 0 || theirs.StatusCode != ours.Status {
			t.Errorf("net/http reads what became of %q as %+v, %v", text, theirs, err)
		}
	})
}
