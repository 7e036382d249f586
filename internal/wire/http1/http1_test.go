package http1

import (
	"bufio"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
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

const (
	okLine    = "HTTP/1.1 200 OK\r\n"
	okWhole   = okLine + "Content-Length: 2\r\n\r\nok"
	okChunks  = okLine + "Transfer-Encoding: chunked\r\n\r\n"
	okChunked = okChunks + "2\r\nok\r\n0\r\n\r\n"
	emptyBody = "Content-Length: 0\r\n\r\n"
	toUpgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\n"
)

// Each response is followed by what it becomes.
var soundResponses = map[string]string{
	"HTTP/1.2 200 Fine\r\n" + toUpgrade + emptyBody:  "HTTP/1.1 200 Fine\r\n" + emptyBody,
	"HTTP/1.1 426\r\n" + toUpgrade + emptyBody:       "HTTP/1.1 426 Upgrade Required\r\n" + toUpgrade + emptyBody,
	"HTTP/1.0 404 No\r\n\r\nx":                       "HTTP/1.1 404 No\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
	"HTTP/1.1 304 Same\r\nContent-Length: 7\r\n\r\n": "HTTP/1.1 304 Same\r\nContent-Length: 7\r\n\r\n",

	okChunks + "0002;x\r\nok\r\n0\r\nA: b\r\n\r\n": okChunks + "2\r\nok\r\n0\r\nA: b\r\n\r\n",
}

var repairedResponses = map[string]string{
	"HTTP/1.1 200 OK\nContent-Length: 2\n\nok": okWhole,
	"\r\n" + okWhole:                                                      okWhole,
	okLine + "Content-Length: 2\r\n\nok":                                  okWhole,
	okLine + "Content-Length: 2\r\nContent-Length: 2\r\n\r\nok":           okWhole,
	okLine + "Content-Length: 2, 2\r\n\r\nok":                             okWhole,
	okLine + "Content-Length : 2\r\n\r\nok":                               okWhole,
	okLine + "Content-Length:\r\n 2\r\n\r\nok":                            okWhole,
	okLine + "Transfer-Encoding: identity\r\nContent-Length: 2\r\n\r\nok": okWhole,
	okLine + "Content-Length: 9\r\n" + okChunked[len(okLine):]:            okChunked,
	"HTTP/1.0" + okChunked[len("HTTP/1.1"):]:                              okChunked,
	okChunks + "2\nok\n0\n\n":                                             okChunked,
	okChunks + "2  \r\nok\r\n 0\t\r\n\r\n":                                okChunked,
	okChunks + "00000000000000000002\r\nok\r\n0\r\n\r\n":                  okChunked,

	okChunks + "0\r\nA: b\r\n c\r\n\r\n":           okChunks + "0\r\nA: b c\r\n\r\n",
	okLine + "A: b\n\tc\x01d\r\n" + emptyBody:      okLine + "A: b c d\r\n" + emptyBody,
	"HTTP/1.1 204 OK\r\nContent-Length: 2\r\n\r\n": "HTTP/1.1 204 OK\r\n\r\n",
}

var brokenResponses = []string{
	okLine + "Content-Length: 2\r\nContent-Length: 3\r\n\r\nok",
	okLine + "Content-Length:\r\n\r\nok",
	okLine + "Content-Length: -2\r\n\r\nok",
	okLine + "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
	okLine + "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
	okLine + "A: b\rC: d\r\n" + emptyBody,
	okLine + "A: \x00\r\n" + emptyBody,
	okLine + " A: b\r\n" + emptyBody,
	okLine + "no colon\r\n" + emptyBody,
	"HTTP/1.1 200 O\rK\r\n" + emptyBody,
	okChunks + "2 2\r\nok\r\n0\r\n\r\n",
	okChunks + "1\r\nok\r\n0\r\n\r\n",
	okChunks + " \r\n\r\n",
	okChunks + "2\nok\n",
}

// reencodeResponse reads a response to a GET and writes it again.
func reencodeResponse(from io.Reader) (res *httpmsg.Response, written string, repaired bool, err error) {
	reader := NewReader(from, 16<<10)
	res, _, err = reader.ReadResponse(&httpmsg.Request{Method: http.MethodGet})
	if err != nil {
		return nil, "", false, err
	}
	var out strings.Builder
	w := NewWriter(&out)
	w.WriteResponseHead(res, http.MethodGet, Version11, true)
	err = errors.Join(httpmsg.CopyBody(w, res.Body))
	return res, out.String(), reader.Repaired(), err
}

func TestResponsesAreWrittenInOneForm(t *testing.T) {
	for wantRepair, responses := range map[bool]map[string]string{false: soundResponses, true: repairedResponses} {
		for text, want := range responses {
			if _, got, repaired, err := reencodeResponse(strings.NewReader(text)); got != want || repaired != wantRepair || err != nil {
				t.Errorf("%q became %q, %v, and repaired is %t; want %q", text, got, err, repaired, want)
			}
		}
	}
	for _, text := range brokenResponses {
		if _, got, _, err := reencodeResponse(strings.NewReader(text)); err == nil {
			t.Errorf("%q was passed on as %q", text, got)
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

// Whatever is passed on needs no repair, and another parser reads it as the same single
// response. If that parser can read the original too, it finds the same body there.
func FuzzResponse(f *testing.F) {
	for _, text := range slices.Concat(slices.Collect(maps.Keys(soundResponses)), slices.Collect(maps.Keys(repairedResponses)), brokenResponses) {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		ours, written, repaired, err := reencodeResponse(strings.NewReader(text))
		if err != nil || ours.Status < http.StatusOK || ours.Header.Get("Trailer") != "" { // net/http rejects some trailer names
			return
		}
		if _, again, repairedAgain, err := reencodeResponse(strings.NewReader(written)); repairedAgain || err == nil && again != written && ours.Length >= 0 {
			t.Errorf("%q became %q, and then %q", text, written, again)
		}
		status, body, rest, err := readWithNetHTTP(written)
		if err != nil || rest > 0 || status != ours.Status {
			t.Errorf("net/http reads what became of %q as %d %q and %d more bytes, %v", text, status, body, rest, err)
		}
		if _, original, _, err := readWithNetHTTP(text); err == nil && !repaired && original != body {
			t.Errorf("net/http finds %q in %q, but %q was passed on", original, text, body)
		}
	})
}

func readWithNetHTTP(text string) (status int, body string, rest int, err error) {
	wire := bufio.NewReaderSize(strings.NewReader(text), len(text)+4096)
	res, err := http.ReadResponse(wire, nil)
	if err != nil {
		return 0, "", 0, err
	}
	defer res.Body.Close()
	content, err := io.ReadAll(res.Body)
	return res.StatusCode, string(content), wire.Buffered(), err
}
