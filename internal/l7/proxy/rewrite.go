package proxy

import (
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// rewritePath returns the path that a route passes on.
func rewritePath(r *config.Route, in *matchInput) string {
	if r.RawPath {
		return replacePrefix(r, in.sent)
	}
	return replacePrefix(r, in.path)
}

// replacePrefix applies a route's rewrite_prefix to a path that the route matches.
func replacePrefix(r *config.Route, path string) string {
	if r.RewritePrefix == "" {
		return path
	}
	rest := path[len(strings.TrimSuffix(r.Match.Prefix, "/")):]
	if strings.HasPrefix(rest, "/") {
		return strings.TrimSuffix(r.RewritePrefix, "/") + rest
	}
	return r.RewritePrefix + rest
}

func redirectLocation(r *config.Route, in *matchInput) string {
	path := rewritePath(r, in)
	if path == "*" {
		path = "/"
	}
	to := strings.NewReplacer("{host}", in.host, "{path}", path, "{query}", in.query).Replace(r.Redirect.To)
	// A browser would read //name and /\name as another host, which would be an open redirect.
	if strings.HasPrefix(to, "/") {
		to = "/" + strings.TrimLeft(to, `/\`)
	}
	return to
}

func applyHeaderChanges(header *httpmsg.Header, changes *config.HeaderChanges) {
	for _, name := range changes.Remove {
		header.Remove(name)
	}
	for _, f := range changes.Set {
		header.Set(f.Name, f.Value)
	}
	for _, f := range changes.Add {
		header.Add(f.Name, f.Value)
	}
}

func (r *request) rewriteRequest() {
	m := r.message
	if path := rewritePath(r.route, &r.input); len(path)+len(r.input.query) != len(m.Target) || !strings.HasPrefix(m.Target, path) {
		m.Target = path + r.input.query
	}
	if r.route.RewriteHost != "" {
		m.Host = r.route.RewriteHost
	} else if m.Host == "" { // HTTP/1.0
		m.Host = r.conn.Local.String()
	}
	applyHeaderChanges(&m.Header, &r.service.RequestHeaders)
	applyHeaderChanges(&m.Header, &r.route.RequestHeaders)
	if _, inMemory := m.Body.(*httpmsg.MemoryBody); inMemory {
		r.countIn(int(m.Length))
	} else if m.Body != nil {
		m.Body = meteredBody{m.Body, r}
	}
}
