package l7_test

import (
	"crypto/tls"
	"fmt"
	"strings"
	"time"
)

// exchange is what a client and a backend send. By default that is a plain GET and its 200.
type exchange struct {
	name, request, response string

	later        string        // the client sends this once it has a first answer
	halfCloses   bool          // the client does, when it has sent all
	cleartext    bool          // the client does not speak TLS
	early        bool          // the backend answers before it reads the body
	delay        time.Duration // before it answers
	closes       bool          // the backend does, after its answer
	withoutAlert bool          // it closes, and sends no TLS alert first

	clientTLS, backendTLS func(*tls.Config, credentials)
}

func head(first string, fields ...string) string {
	return strings.Join(append([]string{first}, fields...), "\r\n") + "\r\n\r\n"
}

func ask(method, target string, fields ...string) string {
	return head(method+" "+target+" HTTP/1.1\r\nHost: site.test", fields...)
}

func get(target string, fields ...string) string { return ask("GET", target, fields...) }

func lengthOf(body string) string { return fmt.Sprint("Content-Length: ", len(body)) }

func upload(method, body string, fields ...string) string {
	return ask(method, "/", append(fields, lengthOf(body))...) + body
}

func answer(status, body string, fields ...string) string {
	return head("HTTP/1.1 "+status, append(fields, lengthOf(body))...) + body
}

const (
	okStatus = "HTTP/1.1 200 OK"
	inChunks = "Transfer-Encoding: chunked"
	chunks   = "1\r\no\r\n1\r\nk\r\n0\r\n"
)

var (
	largeBody   = strings.Repeat("0123456789", 30_000)
	toWebSocket = []string{"Connection: Upgrade", "Upgrade: websocket"}
	toTCP       = []string{"Connection: Upgrade", "Upgrade: tcp"}
)

var anyVersionExchanges = []exchange{
	{name: "a plain GET"},
	{name: "a browser's GET", request: get("/a.html", "User-Agent: b/1", "Accept: */*;q=0.8", "Accept-Encoding: gzip, br", "Cookie: a=1; b=2", "Referer: http://a.test/", "Priority: u=0, i")},
	{name: "an odd query", request: get("/?a=%zz&b=%2f+;c[]={|}&&=é")},
	{name: "an empty query", request: get("/a?")},
	{name: "escapes in a path", request: get("/a%20b/%2F/%C3%A9/%25")},
	{name: "punctuation in a path", request: get("/a;b=c/@d:e,f/(g)[h]|*+!$&'/.well-known/")},
	{name: "a path that is not normal", request: get("/a//b/./%7e")},
	{name: "a hidden dot segment", request: get("/a/..%2Fb")},
	{name: "a long target", request: get("/" + strings.Repeat("a", 7000))},
	{name: "a host with a port", request: head("GET / HTTP/1.1", "Host: Site.test:8080")},
	{name: "a host with an underscore", request: head("GET / HTTP/1.1", "Host: my_app")},
	{name: "an IPv6 host", request: head("GET / HTTP/1.1", "Host: [2001:db8::1]:8080")},
	{name: "a host with a final dot", request: head("GET / HTTP/1.1", "Host: site.test.")},
	{name: "odd request fields", request: get("/", "X-Empty:", "X-Twice: 1", "X-Twice: 2", "X_Under.Score: 1", "X-Text: é\tb", "X-Latin: \xe9")},
	{name: "a large cookie", request: get("/", "Cookie: a="+strings.Repeat("b", 4000))},
	{name: "credentials", request: get("/", "Authorization: Basic YTpi", "Proxy-Authorization: Bearer a"), response: answer("407 Proxy Authentication Required", "", "Proxy-Authenticate: Basic")},
	{name: "NTLM", request: get("/", "Authorization: NTLM TlRM"), response: answer("401 Unauthorized", "no", "WWW-Authenticate: NTLM TlRM", "WWW-Authenticate: Negotiate")},
	{name: "a client's own forwarding fields", request: get("/", "Forwarded: for=192.0.2.1", "X-Forwarded-Prefix: /a")},
	{name: "a range", request: get("/", "Range: bytes=1-2", `If-Range: "a"`), response: answer("206 Partial Content", "ok", "Content-Range: bytes 1-2/9")},
	{name: "a revalidation", request: get("/", `If-None-Match: W/"a"`), response: head("HTTP/1.1 304 Not Modified", `ETag: W/"a"`, "Cache-Control: max-age=1")},
	{name: "a HEAD", request: ask("HEAD", "/"), response: head(okStatus, "Content-Length: 1234")},
	{name: "a HEAD without a length", request: ask("HEAD", "/"), response: head(okStatus)},
	{name: "a preflight", request: ask("OPTIONS", "/", "Origin: http://a.test"), response: head("HTTP/1.1 204 No Content", "Access-Control-Allow-Origin: *")},
	{name: "Max-Forwards", request: ask("OPTIONS", "/", "Max-Forwards: 5")},
	{name: "a form", request: upload("POST", "a=1&b=2", "Content-Type: application/x-www-form-urlencoded"), response: answer("303 See Other", "", "Location: http://app.test/a//b")},
	{name: "an empty POST", request: upload("POST", "")},
	{name: "a POST without a length", request: ask("POST", "/")},
	{name: "a large PUT", request: upload("PUT", largeBody), response: answer("201 Created", "")},
	{name: "a GET with a body", request: upload("GET", "{}")},
	{name: "a DELETE", request: ask("DELETE", "/a")},
	{name: "a PATCH", request: upload("PATCH", "\x00\xff\r\n", "Content-Encoding: gzip")},
	{name: "WebDAV", request: upload("PROPFIND", "<a/>", "Depth: 1", "Destination: http://site.test/b"), response: answer("207 Multi-Status", "<b/>")},
	{name: "an upload in chunks", request: ask("POST", "/", inChunks) + chunks + "\r\n"},
	{name: "a request's trailer", request: ask("POST", "/", inChunks, "Trailer: X-Sum") + chunks + "X-Sum: 1\r\n\r\n"},
	{name: "a large download", response: answer("200 OK", largeBody, "Content-Type: application/octet-stream", `Content-Disposition: attachment; filename="é"`)},
	{name: "a download in chunks", response: head(okStatus, inChunks, "Content-Type: text/event-stream") + chunks + "\r\n"},
	{name: "gRPC", request: upload("POST", "call", "Content-Type: application/grpc", "TE: trailers", "Grpc-Timeout: 1H"), response: head(okStatus, inChunks, "Content-Type: application/grpc", "Trailer: Grpc-Status") + chunks + "Grpc-Status: 0\r\n\r\n"},
	{name: "cookies", response: answer("200 OK", "ok", "Set-Cookie: a=1; Expires=Tue, 19 Jan 2010 03:14:07 GMT", "Set-Cookie: b=2")},
	{name: "odd response fields", response: answer("200 OK", "ok", "X-Empty:", "X_Under: \xe9", "Server: old", "Date: Tue, 19 Jan 2010 03:14:07 GMT", "Content-Encoding: gzip", `Alt-Svc: h2=":1"`)},
	{name: "a large response field", response: answer("200 OK", "ok", "Content-Security-Policy: "+strings.Repeat("a", 12_000))},
	{name: "an error page", response: answer("500 Internal Server Error", "broken")},
	{name: "maintenance", response: answer("503 Service Unavailable", "later", "Retry-After: 5")},
	{name: "a status of its own", response: answer("799 No such user", "ok")},
}

var http1Exchanges = []exchange{
	{name: "the order and case of fields", request: get("/", "x-order-b: 1", "X-ORDER-A: 2"), response: answer("200 OK", "ok", "x-order-b: 1", "X-ORDER-A: 2")},
	{name: "HTTP/1.0", request: head("GET / HTTP/1.0", "Host: site.test")},
	{name: "HTTP/1.0 with keep-alive", request: head("GET / HTTP/1.0", "Host: site.test", "Connection: keep-alive")},
	{name: "HTTP/1.0 without a host", request: head("GET / HTTP/1.0")},
	{name: "a client that closes", request: get("/", "Connection: close")},
	{name: "fields of one connection", request: get("/", "Connection: keep-alive, X-Hop", "X-Hop: 1", "Keep-Alive: 300", "Proxy-Connection: keep-alive", "TE: gzip"), response: answer("200 OK", "ok", "Keep-Alive: timeout=5")},
	{name: "pipelining", request: get("/1") + upload("POST", "a") + get("/3")},
	{name: "an empty line first", request: "\r\n" + get("/")},
	{name: "an absolute target", request: get("http://site.test/a?b")},
	{name: "OPTIONS *", request: ask("OPTIONS", "*")},
	{name: "a lower-case method", request: ask("purge", "/")},
	{name: "a bare percent sign", request: get("/100%")},
	{name: "a request with bare LFs", request: "GET / HTTP/1.1\nHost: site.test\n\n"},
	{name: "a request with a folded line", request: get("/", "X-A: 1\r\n 2")},
	{name: "a request with its length twice", request: upload("POST", "a", "Content-Length: 1")},
	{name: "a request with a length and chunks", request: ask("POST", "/", "Content-Length: 3", inChunks) + chunks + "\r\n"},
	{name: "a request with a control character", request: get("/", "X-A: \x01")},
	{name: "chunk extensions", request: ask("POST", "/", inChunks) + "2;a=b\r\nok\r\n0\r\n\r\n"},
	{name: "100-continue", request: ask("PUT", "/", "Expect: 100-continue", lengthOf(largeBody)), later: largeBody},
	{name: "another expectation", request: get("/", "Expect: wonders")},
	{name: "a refusal in place of 100", request: ask("PUT", "/", "Expect: 100-continue", lengthOf(largeBody)), early: true, response: answer("401 Unauthorized", "no", "Connection: close")},
	{name: "an early refusal", request: ask("PUT", "/", "Content-Length: 1000000") + "a", early: true, response: answer("413 Too Large", "no", "Connection: close")},
	{name: "an early acceptance", request: ask("PUT", "/", lengthOf("a"+largeBody)) + "a", later: largeBody, early: true, response: answer("202 Accepted", "")},
	{name: "a cut response", response: head(okStatus, inChunks) + "2\r\nok\r\n", closes: true},
	{name: "early hints", response: head("HTTP/1.1 103 Early Hints", "Link: </a.css>; rel=preload") + okResponse},
	{name: "a 100 that nobody asked for", response: head("HTTP/1.1 100 Continue") + okResponse},
	{name: "a WebSocket", request: get("/", append(toWebSocket, "Sec-WebSocket-Key: a")...), later: "ping", response: head("HTTP/1.1 101 Switching Protocols", append(toWebSocket, "Sec-WebSocket-Accept: b")...), closes: true},
	{name: "a refused WebSocket", request: get("/", toWebSocket...), response: answer("403 Forbidden", "no")},
	{name: "docker attach", request: upload("POST", "", toTCP...), later: "ls", response: head("HTTP/1.1 101 UPGRADED", toTCP...), closes: true},
	{name: "a half-close in a tunnel", request: get("/", toTCP...), later: "ls", halfCloses: true, response: head("HTTP/1.1 101 UPGRADED", toTCP...), closes: true},
	{name: "kubectl exec", request: upload("POST", "", "Connection: Upgrade", "Upgrade: SPDY/3.1"), later: "ls", response: head("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: SPDY/3.1"), closes: true},
	{name: "an offer of h2c", request: get("/", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA")},
	{name: "a backend's offer of h2c", response: answer("200 OK", "ok", "Connection: Upgrade", "Upgrade: h2c")},
	{name: "a half-close", halfCloses: true, delay: 400 * time.Millisecond},
}

var oldBackendExchanges = []exchange{
	{name: "an HTTP/1.0 backend", response: "HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok", closes: true},
	{name: "a body that ends with the connection", response: head(okStatus, "Connection: close") + "ok", closes: true},
	{name: "no reason phrase", response: answer("200", "ok")},
	{name: "bare LFs", response: "HTTP/1.1 200 OK\nContent-Length: 2\n\nok"},
	{name: "bare LFs in chunks", response: head(okStatus, inChunks) + "2\nok\n0\n\n", closes: true},
	{name: "an empty line before the status", response: "\r\n" + okResponse, closes: true},
	{name: "the same length twice", response: answer("200 OK", "ok", "Content-Length: 2")},
	{name: "two lengths", response: answer("200 OK", "ok", "Content-Length: 1")},
	{name: "a length with chunks", response: head(okStatus, "Content-Length: 2", inChunks) + chunks + "\r\n"},
	{name: "chunks in HTTP/1.0", response: head("HTTP/1.0 200 OK", inChunks) + chunks + "\r\n", closes: true},
	{name: "the identity coding", response: answer("200 OK", "ok", "Transfer-Encoding: identity"), closes: true},
	{name: "a gzip transfer coding", response: head(okStatus, "Transfer-Encoding: gzip, chunked") + chunks + "\r\n"},
	{name: "chunked twice", response: head(okStatus, inChunks, inChunks) + chunks + "\r\n"},
	{name: "a folded line", response: answer("200 OK", "ok", "X-A: 1\r\n 2")},
	{name: "a space before a colon", response: answer("200 OK", "ok", "X-A : 1")},
	{name: "a control character", response: answer("200 OK", "ok", "X-A: 1\x012")},
	{name: "a padded chunk size", response: head(okStatus, inChunks) + "0002  \r\nok\r\n0\r\n\r\n"},
	{name: "a 204 with a length", response: answer("204 No Content", "")},
	{name: "a HEAD with a body", request: ask("HEAD", "/")},
	{name: "more than the length", response: okResponse + "\r\n"},
}

func versions(least, most uint16) func(*tls.Config, credentials) {
	return func(c *tls.Config, _ credentials) { c.MinVersion, c.MaxVersion = least, most }
}

func onlySuite(id uint16) func(*tls.Config, credentials) {
	return func(c *tls.Config, _ credentials) { c.MaxVersion, c.CipherSuites = tls.VersionTLS12, []uint16{id} }
}

func serverName(name string) func(*tls.Config, credentials) {
	return func(c *tls.Config, _ credentials) { c.ServerName, c.InsecureSkipVerify = name, true }
}

func offering(protocols ...string) func(*tls.Config, credentials) {
	return func(c *tls.Config, _ credentials) { c.NextProtos = protocols }
}

func resuming(version uint16) func(*tls.Config, credentials) {
	return func(c *tls.Config, _ credentials) {
		c.MaxVersion, c.ClientSessionCache = version, tls.NewLRUClientSessionCache(1)
	}
}

func onlyCurve(id tls.CurveID) func(*tls.Config, credentials) {
	return func(c *tls.Config, _ credentials) { c.CurvePreferences = []tls.CurveID{id} }
}

var tlsExchanges = []exchange{
	{name: "a TLS 1.2 client", clientTLS: versions(tls.VersionTLS12, tls.VersionTLS12)},
	{name: "a TLS 1.1 client", clientTLS: versions(tls.VersionTLS10, tls.VersionTLS11)},
	{name: "a client with ChaCha20", clientTLS: onlySuite(tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256)},
	{name: "a client with only CBC", clientTLS: onlySuite(tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA)},
	{name: "a client with only P-384", clientTLS: onlyCurve(tls.CurveP384)},
	{name: "no server name", clientTLS: serverName("")},
	{name: "an unknown server name", clientTLS: serverName("other.test")},
	{name: "a wildcard's name", clientTLS: serverName("A.Wild.test")},
	{name: "a name below a wildcard", clientTLS: serverName("a.b.wild.test")},
	{name: "ALPN of HTTP/1.1", clientTLS: offering("http/1.1")},
	{name: "ALPN of HTTP/1.0", clientTLS: offering("http/1.0"), request: head("GET / HTTP/1.0", "Host: site.test")},
	{name: "ALPN of another protocol", clientTLS: offering("other")},
	{name: "resumption in TLS 1.2", clientTLS: resuming(tls.VersionTLS12)},
	{name: "resumption in TLS 1.3", clientTLS: resuming(tls.VersionTLS13)},
	{name: "cleartext to a TLS port", cleartext: true},
	{name: "a TLS 1.2 backend", backendTLS: versions(tls.VersionTLS12, tls.VersionTLS12)},
	{name: "a TLS 1.1 backend", backendTLS: versions(tls.VersionTLS10, tls.VersionTLS11)},
	{name: "a backend with only CBC", backendTLS: onlySuite(tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA)},
	{name: "a backend that wants a certificate", backendTLS: func(c *tls.Config, _ credentials) { c.ClientAuth = tls.RequireAndVerifyClientCert }},
	{name: "a backend of another name", backendTLS: func(c *tls.Config, all credentials) { c.Certificates[0] = all.user.Certificate }},
	{name: "no closure alert after a length", withoutAlert: true},
	{name: "no closure alert and no length", response: head(okStatus, "Connection: close") + "ok", withoutAlert: true},
}

var clientAuthExchanges = []exchange{
	{name: "a client's certificate", clientTLS: func(c *tls.Config, all credentials) { c.Certificates = []tls.Certificate{all.user.Certificate} }},
	{name: "no client certificate"},
}
