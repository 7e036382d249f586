package l7_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"example.com/fwd/internal/config"
)

func (r *fixture) rawGet(target string, fields ...string) result {
	return r.dial(get(target, fields...)).response()
}

func TestRoutesMatchPatternsAndCookies(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	check(t, r.apply("", `routes: [{match: {header_regex: {User-Agent: "(?i)bot", X-A: "^1$"}}, respond: {body: bot}}, `+
		`{match: {cookies: {beta: "1", id: "*"}}, respond: {body: beta}}, {respond: {body: other}}]`))
	for fields, want := range map[string]string{
		"User-Agent: a RoBot/1\r\nx-a: 2\r\nx-a: 1": "bot", "User-Agent: a RoBot/1\r\nX-A: 11": "other", "X-A: 1": "other",
		"Cookie: id=; beta=1": "beta", "Cookie: beta=0;beta=\"1\"\r\nCookie: id=a=b": "beta",
		"Cookie: id=1; beta=11": "other", "Cookie: id=1; Beta=1; xbeta=1": "other", "Cookie: beta=1": "other",
	} {
		expect(t, "the route for "+fields, r.rawGet("/", fields).body, want)
	}
	routes := r.MustStatus().Services[0].HTTP.Routes
	expect(t, "the conditions in the status", routes[0].Match+"; "+routes[1].Match, "header_regex User-Agent, header_regex X-A; cookie beta, cookie id")
}

func TestARouteLimitsItsRequests(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	const service = `trusted_proxies: 127.0.0.1, forward_path: raw, routes: [{match: {prefix: /login}, respond: {}, rate_limit: 2/h}, ` +
		`{match: {prefix: /api}, respond: {}, rate_limit: [{rate: 1/h, burst: 2, header: X-Key, exempt: [{source: 10.0.0.0/8}, {prefix: /api/free}]}, 6/h]}, {respond: {}}]`
	check(t, r.apply("", service))
	passed := func(path, client string, fields ...string) (n int) {
		for range 3 {
			if r.rawGet(path, append(fields, "X-Forwarded-For: "+client)...).status == http.StatusOK {
				n++
			}
		}
		return n
	}
	expect(t, "of one source", passed("/login", "192.0.2.1"), 2)
	expect(t, "of another", passed("/login", "192.0.2.2"), 2)
	expect(t, "on another route", passed("/", "192.0.2.1"), 3)
	expect(t, "with a key", passed("/api", "192.0.2.1", "X-Key: a"), 2)
	expect(t, "with that key from elsewhere", passed("/api", "192.0.2.2", "X-Key: new", "X-Key: a"), 0)
	expect(t, "with another key", passed("/api", "192.0.2.1", "X-Key: b"), 2)
	expect(t, "without one", passed("/api", "192.0.2.3"), 2)
	expect(t, "with an empty one", passed("/api", "192.0.2.3", "X-Key:"), 0)
	expect(t, "of an exempt source", passed("/api", "10.0.0.1", "X-Key: a"), 3)
	expect(t, "of a path that is exempt only once normalised", passed("/api/a/../free", "192.0.2.1", "X-Key: a"), 0)
	expect(t, "of an exempt path, until the second limit", passed("/api/free", "192.0.2.1", "X-Key: a"), 2)

	check(t, r.apply("", service+", response_headers: {remove: X}"))
	got := r.rawGet("/login", "X-Forwarded-For: 192.0.2.1")
	expect(t, "the refusal after a reload", fmt.Sprint(got.status, " ", got.header.Get("Retry-After")), "429 1800")
	route := r.MustStatus().Services[0].HTTP.Routes[0]
	expect(t, "the route's status", fmt.Sprint(route.Keys, route.RateLimited), "[forward_path rate_limit] 3")
}

func TestVariablesInFields(t *testing.T) {
	t.Parallel()
	r, backend := newFixture(t), server(t, mirror)
	var all []string
	for _, name := range config.Variables {
		all = append(all, fmt.Sprintf(`V-%s: "{%[1]s}"`, name))
	}
	keys := `request_headers: {remove: [Cookie, Origin], set: {X-Literal: "{client_ip} $host"}, set_template: {X-Tls: "{tls_server_name}"}, ` +
		`add_template: {X-Both: '{"a": "{header.Origin}", "b": {"c": "{cookie.id}"}}'}}, ` +
		`response_headers: {set_template: {X-Origin: "{header.origin}", ` + strings.Join(all, ", ") + `}}`
	got := r.serve("", keys, backend).rawGet("/", "Origin: {host}", "Origin: b", "Cookie: id=7", "X-Tls: forged", "X-Both: own")
	seen := got.mirrored(t).Header
	expect(t, "the request's fields", fmt.Sprint(seen["X-Literal"], seen["X-Tls"], seen["X-Both"]), `[{client_ip} $host] [] [own {"a": "{host}, b", "b": {"c": "7"}}]`)
	expect(t, "a removed field in the response", got.header.Get("X-Origin"), "{host}, b")

	r.reconfigure(keys + ", tls: {certificates: " + r.ca.Issue("127.0.0.1").YAML() + ", client_ca_file: " + r.ca.CertFile + "}")
	c := r.client(1)
	settings := c.Transport.(*http.Transport).TLSClientConfig
	settings.ServerName, settings.InsecureSkipVerify = "a\r\nX-Added: 1", true
	settings.Certificates = []tls.Certificate{r.ca.Issue("user").Certificate}
	got = c.get("/a//b?c", "Host", "Site.test:1")
	seen = got.mirrored(t).Header
	expect(t, "a server name with a line break", fmt.Sprint(seen["X-Tls"], seen["X-Added"]), "[a  X-Added: 1] []")
	_, port, _ := strings.Cut(r.Address, ":")
	want := map[string]string{
		"client_ip": "127.0.0.1", "server_ip": "127.0.0.1", "server_port": port, "request_id": got.header.Get("X-Request-ID"), "scheme": "https",
		"host": "site.test", "method": "GET", "path": "/a/b", "query": "?c", "protocol": "HTTP/1.1", "route": "default", "backend": backend,
		"tls_version": "TLSv1.3", "tls_client_subject": `"CN=user"`, "tls_client_sha256": seen.Get("X-Client-Cert-SHA256"),
	}
	for _, name := range config.Variables {
		if value := got.header.Get("V-" + name); value == "" || want[name] != "" && value != want[name] {
			t.Errorf("{%s} is %q, want %q", name, value, want[name])
		}
	}
}

func TestAPathIsRewrittenByAPattern(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("", `routes: [{match: {regex: '^/u/(?P<id>\d+)(/.*)?$'}, pool: app, rewrite_path: '/users/${id}x/$2'}, `+
		`{match: {regex: '^/wiki/(.*)'}, pool: app, rewrite_path: '/index.php?page=$1&$$'}, `+
		`{match: {regex: '^/f(.*)'}, pool: app, rewrite_path: /public/$1}, `+
		`{match: {regex: '^/raw/(.*)'}, pool: app, rewrite_path: /public/$1, forward_path: raw}, `+
		`{match: {regex: '^/old(.*)'}, redirect: {to: "{path}{query}"}, rewrite_path: '/$1?from=old'}]`, server(t, mirror))
	for target, want := range map[string]string{
		"/u/7": "/users/7x/", "/u/%37/a%2Fb?c": "/users/7x/a%2Fb?c", "/raw/a//%7E": "/public/a//%7E",
		"/wiki/a&admin=1+?b=2": "/index.php?page=a%26admin%3D1%2B&$&b=2",
	} {
		expect(t, "the target for "+target, r.rawGet(target).mirrored(t).Target, want)
	}
	expect(t, "a redirect", r.rawGet("/old/other.test?a").header.Get("Location"), "/other.test?from=old&a")
	for _, target := range []string{"/f../secret", "/f..", "/f..;/secret", "/raw/../raw/a"} {
		expect(t, "the status of "+target, r.rawGet(target).status, http.StatusBadRequest)
	}
	expect(t, "the route's keys", fmt.Sprint(r.MustStatus().Services[0].HTTP.Routes[0].Keys), "[rewrite_path]")
}

func TestABackendsOwnHostLeavesLocation(t *testing.T) {
	t.Parallel()
	backend := server(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", r.Header.Get("X-To"))
		w.WriteHeader(http.StatusFound)
	})
	_, port, _ := strings.Cut(backend, ":")
	r := newFixture(t).serve("", `trusted_proxies: 127.0.0.1, rewrite_location: {hosts: "*.internal"}, routes: [`+
		`{match: {prefix: /api}, pool: app, rewrite_prefix: /v1, rewrite_host: inner}, {match: {prefix: /off}, pool: app, rewrite_location: false}, `+
		`{match: {prefix: /, method: PUT}, pool: app, rewrite_prefix: /app}]`, "localhost:"+port)
	for _, test := range []struct{ path, location, want string }{
		{"/", "http://" + backend + "/a//%7e?b#c", "http://site.test/a//%7e?b#c"},
		{"/", "HTTP://LocalHost:" + port, "http://site.test"},
		{"/", "//site.test:" + port + "/a", "http://site.test/a"},
		{"/", "http://a.internal:1/", "http://site.test/"},
		{"/", "https://a.internal/", "https://site.test/"},
		{"/api", "http://inner/v1/a?b", "http://site.test/api/a?b"},
		{"/api", "/v1", "/api"},
		{"/api", "https://site.test/v1/a", "https://site.test/api/a"},
		{"/api", "/v10", ""}, {"/api", "v1/a", ""}, {"/api", "http://other.test/v1", ""}, {"/", "https://site.test/", ""}, {"/", "http://127.0.0.1:1/", ""},
		{"/", "http://" + backend + "@other.test/", ""}, {"/", "app://" + backend, ""}, {"/off", "http://" + backend, ""},
	} {
		if test.want == "" {
			test.want = test.location
		}
		expect(t, "what became of "+test.location, r.rawGet(test.path, "X-To: "+test.location).header.Get("Location"), test.want)
	}
	expect(t, "behind TLS", r.rawGet("/", "X-To: http://"+backend+"/", "X-Forwarded-Proto: https").header.Get("Location"), "https://site.test/")
	expect(t, "a path that would become a host", r.dial(ask("PUT", "/", "X-To: /app//other.test")).response().header.Get("Location"), "/other.test")
}
