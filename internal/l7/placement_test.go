package l7_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/ops/screen"
)

// expectShown looks for text in what `fwd status` prints.
func (r *fixture) expectShown(text string) {
	r.t.Helper()
	out, err := os.Create(filepath.Join(r.t.TempDir(), "status"))
	check(r.t, err)
	defer out.Close()
	check(r.t, screen.Viewer{Fetch: r.Status, Out: out, Interval: time.Millisecond}.Show(r.t.Context()))
	if shown, _ := os.ReadFile(out.Name()); !strings.Contains(string(shown), text) {
		r.t.Errorf("%q is not in the status:\n%s", text, shown)
	}
}

func TestAnApplicationsCookieHoldsOnEveryNode(t *testing.T) {
	t.Parallel()
	backends := map[string]string{}
	for _, name := range []string{"a", "b", "c"} {
		backends[name] = server(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header()["Set-Cookie"] = r.Header["X-Set"]
			fmt.Fprint(w, name, r.Header.Get("Cookie"))
		})
	}
	secret := secretFile(t, "a")
	start := func(r *fixture, secrets string) client {
		check(t, r.apply(fmt.Sprintf("app: {backends: [%s, %s, %s], http: {sticky: {app_cookie: SID, secret_file: [%s]}}}, plain: {backends: [%[1]s]}",
			backends["a"], backends["b"], backends["c"], secrets), "pool: app, routes: {match: {path: /plain}, pool: plain}"))
		return r.client(1)
	}
	one, two := newFixture(t), newFixture(t)
	first, second := start(one, secret), start(two, secret)
	for _, set := range []string{"SID=; Max-Age=0", `SID=""`, "XSID=1"} {
		expect(t, "a cookie that is left alone", first.get("/", "X-Set", set).header.Get("Set-Cookie"), set)
	}
	var home, cookie string
	for _, value := range []string{"1", `"2"`, "fwd~" + strings.Repeat("x", 24) + "~3", "4=="} {
		login := first.get("/", "X-Set", "SID="+value+"; Path=/; HttpOnly")
		home, cookie = login.body, cookieOf(login)
		expect(t, "the attributes", login.header.Get("Set-Cookie"), cookie+"; Path=/; HttpOnly")
		_, err := http.ParseCookie(cookie)
		check(t, err)
		for _, c := range []client{first, second, first, second} {
			expect(t, "the backend and its cookies", c.get("/", "Cookie", "x=fwd~; "+cookie+"; y=2").body, home+"x=fwd~; SID="+value+"; y=2")
		}
	}
	expect(t, "the form that browsers keep", cookie[:8]+cookie[32:], "SID=fwd~~4==")
	expect(t, "what another pool gets", first.get("/plain", "Cookie", cookie).body, "aSID=4==")
	expect(t, "the backend after a reload", start(one, secretFile(t, "b")+", "+secret).get("/", "Cookie", cookie).body, home+"SID=4==")

	var moved [2]string
	for i, r := range []*fixture{one, two} {
		_, err := r.Drain(t.Context(), "app", backends[home])
		check(t, err)
		eventually(t, "the session moves", func() bool {
			moved[i] = r.client(1).get("/", "Cookie", cookie).body
			return moved[i][:1] != home
		})
		expect(t, "where it stays", r.client(1).get("/", "Cookie", cookie).body, moved[0][:1]+"SID=4==")
	}
}

func TestAHotKeySpillsOver(t *testing.T) {
	t.Parallel()
	var backends []string
	for _, name := range []string{"a", "b", "c", "d"} {
		backends = append(backends, server(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Name", name)
			if r.Header.Get("X-Hold") != "" {
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done()
			}
		}))
	}
	r := newFixture(t)
	load := func(sticky string) client { return r.serve("http: {sticky: {"+sticky+"}}", "", backends...).client(1) }
	idle := func() {
		eventually(t, "the pool is idle", func() bool { return r.MustStatus().Pools[0].HTTP.Active == 0 })
	}
	// places returns the backends of 20 keys, which are asked for one at a time on one connection.
	places := func(c client, format string) (names string) {
		idle()
		for key := range 20 {
			names += c.get(fmt.Sprintf(format, key), "X-Key", fmt.Sprint("/", key)).header.Get("X-Name")
		}
		return names
	}
	// busiest holds 16 requests for one key, and returns how many its own backend gets.
	busiest := func(own string) (n int) {
		idle()
		c := r.client(2) // whose cancellations are seen at once
		for range 16 {
			response, err := c.Do(c.request(http.MethodGet, "/0", nil, "X-Key", "/0", "X-Hold", "1"))
			check(t, err)
			defer response.Body.Close()
			n += strings.Count(response.Header.Get("X-Name"), own)
		}
		return n
	}
	c := load("header: X-Key")
	unbounded := places(c, "/%d")
	expect(t, "the requests at a backend without a bound", busiest(unbounded[:1]), 16)
	for i, by := range []string{"header: X-Key", "hash: path", "hash: path_and_query"} {
		c = load(by + ", max_load: 150%")
		expect(t, "the idle mapping of "+by, places(c, "/%d"), unbounded)
		expect(t, "whether the query counts for "+by, places(c, "/%d?q") != unbounded, by == "hash: path_and_query")
		expect(t, "the requests at the key's backend", busiest(unbounded[:1]), 6) // 150% of 16/4
		expect(t, "the spilled requests", r.MustStatus().Pools[0].HTTP.Spilled, uint64(10*(i+1)))
	}
	r.expectShown("sticks by path_and_query up to 150% load, 30 spilled")
}

func TestABackendKeepsToItsRate(t *testing.T) {
	t.Parallel()
	limited, other := "{address: "+server(t, named("limited"))+", max_requests_per_second: 5}", server(t, named("other"))
	r, start, total := newFixture(t), time.Now(), 0
	// The bucket outlives each reload, so all the rounds share one burst.
	for _, keys := range []string{"", "policy: least_conn", "policy: source_hash", "persistence: true", "http: {sticky: {hash: path}}"} {
		counts := r.serve(keys, "", limited, other).client(1).countResults(30, 3, http.MethodGet)
		expect(t, "the answers with "+keys, counts["200 limited"]+counts["200 other"], 30)
		total += counts["200 limited"]
	}
	c := r.serve("", "", limited).client(1)
	r.expectShown("at most 5 requests/s")
	eventually(t, "a request is refused", func() bool {
		return c.countResults(30, 3, http.MethodGet)["503 503 Service Unavailable: backends full\n"] > 0
	})
	eventually(t, "the backend serves again", func() bool { return c.get("/").body == "limited" })
	if most := 5 + int(5*time.Since(start).Seconds()); total < 5 || total > most {
		t.Errorf("the backend got %d requests, want 5 to %d", total, most)
	}
	r.serve("", "", strings.Replace(limited, ": 5", ": 0", 1))
	expect(t, "the answers without the limit", c.countResults(30, 3, http.MethodGet)["200 limited"], 30)
}
