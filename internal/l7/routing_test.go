package l7_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/l7/proxy"
)

func TestOneConnectionSpreadsItsRequests(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "", server(t, named("a")), server(t, named("b")), server(t, named("c")), server(t, named("d")))
	c := r.client(2)
	c.get("/") // or each sender would dial
	expect(t, "the spread", fmt.Sprint(c.countResults(1000, 8, http.MethodGet)), "map[200 a:250 200 b:250 200 c:250 200 d:250]")
	service := r.MustStatus().Services[0]
	expect(t, "the connections", service.FlowsTotal, 1)
	expect(t, "the counts", fmt.Sprint(service.HTTP.Requests, service.HTTP.Responses, service.HTTP.Latency.Count), "1001 map[2xx:1001] 1001")
}

func TestTheFirstMatchingRouteWins(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	var routes []string
	for i, match := range []string{
		`prefix: /admin, source: 10.0.0.0/8`, `prefix: /admin`, `host: "*.example.com", path: /x`, `host: [example.com, "::1"]`,
		`headers: {X-A: "1", X-B: "*"}`, `query: {v: a b}`, `regex: '\.png$'`, `method: [put, DELETE]`, `path: /é`,
	} {
		routes = append(routes, fmt.Sprintf("{match: {%s}, respond: {body: r%d}}", match, i))
	}
	check(t, r.apply("", "trusted_proxies: 127.0.0.1, routes: ["+strings.Join(routes, ", ")+"]"))
	const none = "404 Not Found: no route\n"
	for _, test := range []struct{ line, host, fields, want string }{
		{"GET /admin/x", "a", "X-Forwarded-For: 10.1.1.1\r\n", "r0"},
		{"GET /admin", "example.com", "", "r1"},
		{"GET /public/%2e%2E//%61dmin;x", "a", "", "r1"},
		{"GET /administrator", "a", "", none},
		{"GET /x?y", "WWW.example.com.:80", "", "r2"},
		{"GET /x", "a.b.example.com", "", none},
		{"GET /x", "example.com", "", "r3"},
		{"GET /x", "[::1]:80", "", "r3"},
		{"GET /", "a", "x-a: 1\r\nX-B:\r\n", "r4"},
		{"GET /", "a", "x-a: 1\r\n", none},
		{"GET /?v=c&v=a+b", "a", "", "r5"},
		{"GET /a.png?x", "a", "", "r6"},
		{"PUT /", "a", "", "r7"},
		{"GET /%c3%a9", "a", "", "r8"},
		{"OPTIONS *", "a", "", none},
	} {
		expect(t, test.line+" of "+test.host, r.dial(test.line+" HTTP/1.1\r\nHost: "+test.host+"\r\n"+test.fields+"\r\n").response().body, test.want)
	}
	expect(t, "a hidden dot segment", r.dial("GET /public/..%2Fadmin HTTP/1.1\r\nHost: a\r\n\r\n").response().status, http.StatusBadRequest)
}

func TestRoutesChangeRequestsAndResponses(t *testing.T) {
	t.Parallel()
	c := newFixture(t).serve("", `request_headers: {set: {X-Who: service}}, response_headers: {remove: Content-Type}, routes: [`+
		`{match: {prefix: /api}, pool: app, rewrite_prefix: /, rewrite_host: inner, `+
		`request_headers: {remove: X-Secret, add: {X-Who: route}}, response_headers: {set: {X-Via: api}}}, `+
		`{match: {prefix: /v1/}, pool: app, rewrite_prefix: /v2}, `+
		`{match: {prefix: /old}, redirect: {to: "https://{host}{path}{query}", status: 308}, rewrite_prefix: /new}]`, server(t, mirror)).client(1)
	got := c.get("/api/a%2Fb?c", "X-Secret", "1", "X-Who", "client", "Host", "outer")
	s := got.mirrored(t)
	expect(t, "the request", fmt.Sprintln(s.Target, s.Host, s.Header["X-Forwarded-Host"], s.Header["X-Who"], s.Header["X-Secret"]), "/a%2Fb?c inner [outer] [service route] []\n")
	expect(t, "the response", got.header.Get("X-Via")+got.header.Get("Content-Type"), "api")
	for path, want := range map[string]string{"/api": "/", "/api/": "/", "/v1/": "/v2/", "/v1/x": "/v2/x", "/v1": "/v1", "/?": "/?"} {
		expect(t, "the target for "+path, c.get(path).mirrored(t).Target, want)
	}
	got = c.get("/old/x?y={host}", "Host", "a.test:80")
	expect(t, "the redirect", fmt.Sprint(got.status, got.header.Get("Location")), "308https://a.test/new/x?y={host}")
}

func TestARawPathPassesUnlessItCouldTakeAnotherRoute(t *testing.T) {
	const routes = `forward_path: raw, routes: [{match: {prefix: /admin}, respond: {status: 403}}, ` +
		`{match: {prefix: /tidy}, pool: app, forward_path: normalized}, {match: {prefix: /v1}, pool: app, rewrite_prefix: /public}, ` +
		`{match: {prefix: /old}, redirect: {to: "{path}"}, rewrite_prefix: /}]`
	eachVersionPair(t, routes, mirror, func(t *testing.T, _ *fixture, c client, _ int) {
		get := func(target string) result {
			request := c.request(http.MethodGet, "/", nil)
			request.URL.Opaque = "//" + request.URL.Host + target // as it is, even with a backslash
			return c.send(request)
		}
		for _, path := range []string{"/bucket//key", "/a%7Eb", "/a%2fb", "/300x/https://example.com/a.jpg", "//a/b?c//d", "/a/./b/../c", `/a\b`} {
			expect(t, "the target", get(path).mirrored(t).Target, path)
		}
		expect(t, "a route's own choice", get("/tidy//a%7E").mirrored(t).Target, "/tidy/a~")
		expect(t, "a new prefix", get("/v1//a%7E").mirrored(t).Target, "/public//a%7E")
		for path, want := range map[string]string{"/old/a//%7E": "/a//%7E", "/old//other.test": "/other.test", `/old/\other.test`: "/other.test"} {
			expect(t, "the redirect of "+path, get(path).header.Get("Location"), want)
		}
		for _, path := range []string{
			"/%61dmin", "//admin", "/a/../admin", "/admin/../a", "/%61dmin/../a", "//admin/../a", "/a/../admin//../b",
			`/admin\a`, "//host/admin", "/v1/../v1/a", "/a/..%2Fadmin",
		} {
			expect(t, "the status of "+path, get(path).status, http.StatusBadRequest)
		}
	})
}

func TestOneRouteMayForwardRawPaths(t *testing.T) {
	t.Parallel()
	backend := strings.Replace(server(t, mirror), "127.0.0.1", "localhost", 1)
	c := newFixture(t).serve("", "routes: [{match: {prefix: /s3}, pool: app, forward_path: raw}]", backend).client(1)
	for path, want := range map[string]string{"/s3//a": "/s3//a", "/b//a": "/b/a", "/s3/../a": "/a"} {
		expect(t, "the target for "+path, c.get(path).mirrored(t).Target, want)
	}
}

func TestSplitsFollowWeightsAndSessions(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	pools := fmt.Sprintf("old: {backends: [%s], http: {sticky: {header: X-User}}}, new: {backends: [%s], http: {sticky: {cookie: new, secret_file: %s}}}",
		server(t, named("old")), server(t, named("new")), secretFile(t, "a"))
	check(t, r.apply(pools, "routes: [{split: {old: 75, new: 25}}]"))
	c := r.client(1)
	if n := c.countResults(600, 4, http.MethodGet)["200 new"]; n < 90 || n > 210 { // 5.6 standard deviations
		t.Errorf("the canary got %d of 600, want about 150", n)
	}
	var cookie string
	eventually(t, "a request reaches the canary", func() bool { cookie = cookieOf(c.get("/")); return cookie != "" })
	user := c.get("/", "X-User", "u").body
	for range 30 {
		expect(t, "the side of a cookie", c.get("/", "Cookie", cookie).body, "new")
		expect(t, "the side of a hashed field", c.get("/", "X-User", "u").body, user)
	}
	check(t, r.apply(pools, "routes: [{split: {old: 1, new: 0}}]"))
	expect(t, "the side once the canary is off", c.get("/", "Cookie", cookie).body, "old")
}

func secretFile(t *testing.T, letter string) string {
	path := filepath.Join(t.TempDir(), "secret")
	check(t, os.WriteFile(path, bytes.Repeat([]byte(letter), 32), 0o600))
	return path
}

func cookieOf(got result) string {
	cookie, _, _ := strings.Cut(got.header.Get("Set-Cookie"), ";")
	return cookie
}

func TestStickyCookiesHoldAcrossNodes(t *testing.T) {
	t.Parallel()
	backends := map[string]string{"a": server(t, named("a")), "b": server(t, named("b")), "c": server(t, named("c"))}
	node := func(secrets string) *fixture {
		return newFixture(t).serve("http: {sticky: {cookie: s, ttl: 1h, secret_file: ["+secrets+"]}}", "", backends["a"], backends["b"], backends["c"])
	}
	secret, next := secretFile(t, "a"), secretFile(t, "b")
	first := node(secret).client(1).get("/")
	cookie := cookieOf(first)
	expect(t, "the attributes", strings.TrimPrefix(first.header.Get("Set-Cookie"), cookie), "; Path=/; Max-Age=3600; HttpOnly; SameSite=Lax")
	secure := node(secret)
	secure.reconfigure(secure.tlsKeys())
	expect(t, "whether it is Secure over TLS", strings.Contains(secure.client(1).get("/").header.Get("Set-Cookie"), "; Secure"), true)
	other := node(secret)
	c, rotated := other.client(2), node(next+", "+secret).client(1)
	for range 6 {
		got := c.get("/", "Cookie", "x=1; "+cookie)
		expect(t, "another node's answer", got.body+cookieOf(got), first.body)
		got = rotated.get("/", "Cookie", cookie)
		expect(t, "the backend after a rotation", got.body, first.body)
		expect(t, "a renewed cookie", cookieOf(got) != "" && cookieOf(got) != cookie, true)
	}
	forged := c.get("/", "Cookie", cookie+"x").body
	expect(t, "two backends for a forged cookie", c.get("/", "Cookie", cookie+"x").body != forged, true)
	_, err := other.Drain(t.Context(), "app", backends[first.body])
	check(t, err)
	eventually(t, "the session moves", func() bool {
		got := c.get("/", "Cookie", cookie)
		return got.status == http.StatusOK && got.body != first.body && cookieOf(got) != ""
	})
}

func TestAHashedFieldChoosesTheBackend(t *testing.T) {
	t.Parallel()
	a, b := server(t, named("a")), server(t, named("b"))
	const keys = "http: {sticky: {header: X-User}}"
	one, two, used := newFixture(t).serve(keys, "", a, b).client(1), newFixture(t).serve(keys, "", b, a).client(1), map[string]bool{}
	for user := range 40 {
		got := one.get("/", "X-User", fmt.Sprint(user)).body
		used[got] = true
		two.get("/") // so that taking turns would not agree
		expect(t, "the other node's choice", two.get("/", "X-User", fmt.Sprint(user)).body, got)
	}
	expect(t, "the backends in use", len(used), 2)
}

func TestForwardedFieldsAreAcceptedOnlyFromTrustedProxies(t *testing.T) {
	t.Parallel()
	backend := server(t, mirror)
	origin := func(keys string) (string, string) {
		r := newFixture(t).serve("", keys, backend)
		h := r.client(1).get("/", "Host", "inner", "X-Forwarded-For", "10.9.9.9, 192.0.2.7", "X-Forwarded-For", "10.0.0.1", "X-Real-Ip", "1.1.1.1",
			"X-Forwarded-Proto", "https", "X-Forwarded-Host", "forged, outer", "X-Request-Id", "mine", "X_Forwarded_For", "1.1.1.1", "Forwarded", "for=x").mirrored(t).Header
		_, port, _ := strings.Cut(r.Address, ":")
		expect(t, "the port", h.Get("X-Forwarded-Port"), port)
		return fmt.Sprint(h["X-Forwarded-For"], h["X-Real-Ip"], h["X-Forwarded-Proto"], h["X-Forwarded-Host"], h["X_forwarded_for"], h["Forwarded"]), h.Get("X-Request-Id")
	}
	got, id := origin("")
	expect(t, "an untrusted sender's origin", got, "[127.0.0.1] [127.0.0.1] [http] [inner] [] []")
	expect(t, "the length of a new ID", len(id), 32)
	got, id = origin("trusted_proxies: [127.0.0.1, 10.0.0.0/8]")
	expect(t, "the origin through proxies", got+id, "[10.9.9.9, 192.0.2.7, 10.0.0.1, 127.0.0.1] [192.0.2.7] [https] [outer] [] [for=x]mine")
	got, _ = origin("trusted_proxies: [127.0.0.1, 10.0.0.1]")
	expect(t, "whether the client's own claim is passed over", strings.Contains(got, "] [192.0.2.7] ["), true)
}

func TestProxyProtocolOnlyFromItsSenders(t *testing.T) {
	t.Parallel()
	const get, v1 = "GET / HTTP/1.1\r\nHost: a\r\n\r\n", "PROXY TCP4 192.0.2.7 192.0.2.1 5000 443\r\n"
	const v2 = "\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c\xc0\x00\x02\x07\xc0\x00\x02\x01\x13\x88\x01\xbb"
	r := newFixture(t).serve("", "accept_proxy_protocol: 127.0.0.0/8", server(t, mirror))
	for _, header := range []string{v1, v2} {
		h := r.dial(header + get).response().mirrored(t).Header
		expect(t, "the client and port", h.Get("X-Real-Ip")+" "+h.Get("X-Forwarded-Port"), "192.0.2.7 443")
	}
	expect(t, "the answer to a header that names no client", r.dial("\r\n\r\n\x00\r\nQUIT\n\x21\x31\x00\xd8"+strings.Repeat("a", 216)+get).readToEOF(), "")
	expect(t, "the answer without a header", r.dial(get).readToEOF(), "")
	r.serve("", "accept_proxy_protocol: 10.0.0.0/8", server(t, mirror))
	expect(t, "the answer to an unlisted sender's header", r.dial(v1+get).response().status, http.StatusBadRequest)
	expect(t, "the answer to an unlisted sender", r.dial(get).response().status, http.StatusOK)
}

func TestRequestsAreRateLimitedByTheRealClient(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", "trusted_proxies: 127.0.0.1, rate_limits: {requests_per_source: {rate: 1/s, burst: 5}}", server(t, named("a")))
	c, began, passed := r.client(2), time.Now(), 0
	for got := c.get("/"); got.status != http.StatusTooManyRequests && passed < 100; got = c.get("/") {
		passed++
	}
	if passed < 5 || passed > 5+int(time.Since(began).Seconds()) {
		t.Errorf("%d requests passed in %s, want the burst of 5", passed, time.Since(began))
	}
	expect(t, "another client's answer", c.get("/", "X-Forwarded-For", "192.0.2.1").body, "a")
}

func TestABlockReachesOpenConnections(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	c := r.serve("", "", server(t, webSocket)).client(2)
	stream := c.openEchoStream()
	w, _ := r.webSocket()
	_, err := r.Block(t.Context(), "127.0.0.0/8", 0)
	check(t, err)
	expect(t, "the status on an open connection", c.get("/").status, http.StatusForbidden)
	expect(t, "the answer on a new one", r.dial("GET / HTTP/1.0\r\n\r\n").readToEOF(), "")
	expect(t, "the WebSocket's echo", w.send("a").readToEOF(), "")
	fmt.Fprint(stream.to, "a")
	if echoed, err := io.ReadAll(stream.from); len(echoed) > 0 || err == nil {
		t.Errorf("a blocked stream gave %q, %v", echoed, err)
	}
}

func TestAccessLog(t *testing.T) {
	t.Parallel()
	path, backend := filepath.Join(t.TempDir(), "log"), server(t, named("hello"))
	r := newFixture(t).serve("", "access_log: "+path, backend)
	entry := func() (e proxy.LogEntry) {
		eventually(t, "one line is logged", func() bool {
			line, _ := os.ReadFile(path)
			return json.Unmarshal(line, &e) == nil
		})
		return e
	}
	c := r.client(2)
	got := c.send(c.request(http.MethodPost, "/a/../b?secret", strings.NewReader("abc"), "User-Agent", `"},{`))
	e := entry()
	expect(t, "the entry", e, proxy.LogEntry{
		Time: e.Time, Seconds: e.Seconds, BytesIn: e.BytesIn, Service: "web", Client: netip.MustParseAddr("127.0.0.1"), ID: got.header.Get("X-Request-Id"),
		Proto: "HTTP/2", Method: "POST", Host: r.Address, Path: "/b", UserAgent: `"},{`, Route: "default", Pool: "app", Backend: backend, Attempts: 1, Status: 200, BytesOut: 5,
	})
	check(t, os.Rename(path, path+".1"))
	r.serve("http: {retries: {attempts: 1}}", "access_log: "+path, refusingAddress(t))
	c.get("/")
	e = entry()
	if e.Fault != "connect_failed" || e.Status != http.StatusBadGateway || !strings.Contains(e.Detail, "refused") {
		t.Errorf("after a rotation, a failure is logged as %+v", e)
	}
	file, err := os.Stat(path)
	check(t, err)
	isOpen := func() bool {
		descriptors, _ := filepath.Glob("/proc/self/fd/*")
		return slices.ContainsFunc(descriptors, func(fd string) bool {
			open, _ := os.Stat(fd)
			return os.SameFile(open, file)
		})
	}
	expect(t, "whether the log is open", isOpen(), true)
	r.serve("", "", backend)
	eventually(t, "a log that is no longer wanted is closed", func() bool { return !isOpen() })
}
