package l7_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

// pageFiles writes files that hold their own names, and returns their folder.
func pageFiles(t *testing.T, names ...string) string {
	dir := t.TempDir()
	for _, name := range names {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o600))
	}
	return dir
}

func (got result) page() string {
	return fmt.Sprint(got.status, " ", got.header.Get("Content-Type"), " ", got.body)
}

func TestFwdsOwnErrorsCarryTheirPages(t *testing.T) {
	t.Parallel()
	r, dir := newFixture(t), pageFiles(t, "busy.html", "missing", "refused.html", "api.json")
	pools := "app: {backends: [" + refusingAddress(t) + "], http: {retries: {attempts: 1}}}"
	service := fmt.Sprintf(`error_pages: {5xx: %[1]s/busy.html, 404: %[1]s/missing, 4XX: %[1]s/refused.html}, routes: [`+
		`{match: {prefix: /app}, pool: app}, {match: {prefix: /api}, pool: app, error_pages: {5xx: %[1]s/api.json}}, `+
		`{match: {prefix: /closed}, respond: {status: 503}}, {match: {prefix: /own}, respond: {status: 503, body: own}}]`, dir)
	check(t, r.apply(pools, service))
	c := r.client(2)
	const html = " text/html; charset=utf-8 "
	for path, want := range map[string]string{
		"/app": "502" + html + "busy.html", "/api": "502 application/json api.json", "/none": "404" + html + "missing",
		"/closed": "503" + html + "busy.html", "/own": "503 text/plain; charset=utf-8 own",
	} {
		expect(t, "the answer to "+path, c.get(path).page(), want)
	}
	expect(t, "a HEAD", c.send(c.request(http.MethodHead, "/app", nil)).page(), "502"+html)
	expect(t, "a malformed request", r.dial("GET /\r\n\r\n").response().page(), "400"+html+"refused.html")
	expect(t, "the count", r.MustStatus().Services[0].HTTP.ErrorPages, 6)

	check(t, os.WriteFile(dir+"/busy.html", []byte("caf\xe9"), 0o600))
	check(t, r.apply(pools, service))
	expect(t, "a changed page after a reload", c.get("/app").page(), "502 text/html caf\xe9")
	check(t, os.Remove(dir+"/busy.html"))
	expect(t, "whether a reload without the file is refused", r.apply(pools, service) != nil, true)
	expect(t, "the page after that", c.get("/app").body, "caf\xe9")
}

func TestABackendsErrorsAreReplacedOnRequest(t *testing.T) {
	dir := pageFiles(t, "error.html")
	keys := fmt.Sprintf(`error_pages: {5xx: %[1]s/error.html, 401: %[1]s/error.html}, routes: [{match: {prefix: /site}, pool: app, intercept_errors: true}]`, dir)
	eachVersionPair(t, keys, func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.URL.Query().Get("status"))
		w.Header().Set("Content-Encoding", "br")
		w.Header().Set("Content-Type", "a/b")
		w.Header().Set("ETag", `"a"`)
		w.Header().Set("WWW-Authenticate", "Basic")
		w.Header().Set("X-From", r.RemoteAddr)
		w.WriteHeader(status)
		fmt.Fprint(w, "backend")
		if r.URL.Path == "/site/endless" {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}
	}, func(t *testing.T, _ *fixture, c client, _ int) {
		const page = " text/html; charset=utf-8 error.html"
		first, second := c.get("/site?status=401"), c.get("/site?status=500")
		expect(t, "the pages", first.page()+second.page(), "401"+page+"500"+page)
		expect(t, "the fields", fmt.Sprint(first.header["Www-Authenticate"], first.header["Etag"], first.header["Content-Encoding"]), "[Basic] [] []")
		expect(t, "the backend's connection", second.header.Get("X-From"), first.header.Get("X-From"))
		expect(t, "a status without a page", c.get("/site?status=404").page(), "404 a/b backend")
		expect(t, "another route", c.get("/?status=500").page(), "500 a/b backend")
		expect(t, "a HEAD", c.send(c.request(http.MethodHead, "/site?status=500", nil)).header.Get("Content-Length"), "10")
		expect(t, "a body that never ends", c.get("/site/endless?status=500").page(), "500"+page)
	})
}
