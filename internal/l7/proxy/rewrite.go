package proxy

import (
	"slices"
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// rewriteTarget returns the path that a route passes on, and the query with its question mark.
func rewriteTarget(r *config.Route, in *matchInput) (path, query string) {
	from := in.path
	if r.RawPath {
		from = in.sent
	}
	path, query = rewritePath(r, from)
	if r.RewritePath != "" && !r.RawPath {
		path = httpmsg.MergeSlashes(path)
	}
	switch {
	case query == "":
		return path, in.query
	case len(in.query) > 1:
		query += "&" + in.query[1:]
	}
	return path, "?" + query
}

// escapeInQuery keeps a piece of a path from adding parameters.
var escapeInQuery = strings.NewReplacer("&", "%26", "=", "%3D", "+", "%2B", ";", "%3B")

// rewritePath applies a route's rewrite to a path that it matches. query is what rewrite_path adds.
func rewritePath(r *config.Route, from string) (path, query string) {
	switch {
	case r.RewritePrefix != "":
		return replacePrefix(from, r.Match.Prefix, r.RewritePrefix), ""
	case r.RewritePath == "":
		return from, ""
	}
	pattern := r.Match.Pattern
	groups := pattern.FindStringSubmatchIndex(from)
	path, query, _ = strings.Cut(r.RewritePath, "?")
	path = string(pattern.ExpandString(nil, path, from, groups))
	if query == "" {
		return path, ""
	}
	var escaped strings.Builder // the groups, one after the other
	for i := 0; i < len(groups); i += 2 {
		if start, end := groups[i], groups[i+1]; start >= 0 {
			groups[i] = escaped.Len()
			escaped.WriteString(escapeInQuery.Replace(from[start:end]))
			groups[i+1] = escaped.Len()
		}
	}
	return path, string(pattern.ExpandString(nil, query, escaped.String(), groups))
}

// replacePrefix takes a path that has the old prefix.
func replacePrefix(path, old, prefix string) string {
	rest := path[len(strings.TrimSuffix(old, "/")):]
	if strings.HasPrefix(rest, "/") {
		return strings.TrimSuffix(prefix, "/") + rest
	}
	return prefix + rest
}

func redirectLocation(r *config.Route, in *matchInput) string {
	path, query := rewriteTarget(r, in)
	if path == "*" {
		path = "/"
	}
	return onThisHost(strings.NewReplacer("{host}", in.host, "{path}", path, "{query}", query).Replace(r.Redirect.To))
}

// onThisHost keeps a path a path. A browser would read //name and /\name as another host, which would be an open redirect.
func onThisHost(to string) string {
	if strings.HasPrefix(to, "/") {
		return "/" + strings.TrimLeft(to, `/\`)
	}
	return to
}

func (r *request) applyHeaderChanges(header *httpmsg.Header, changes *config.HeaderChanges) {
	for _, name := range changes.Remove {
		header.Remove(name)
	}
	for _, f := range changes.Set {
		header.Set(f.Name, f.Value)
	}
	for _, t := range changes.SetTemplate {
		header.Remove(t.Name) // even if the value is empty, or the client could supply its own
		r.addExpanded(header, t)
	}
	for _, f := range changes.Add {
		header.Add(f.Name, f.Value)
	}
	for _, t := range changes.AddTemplate {
		r.addExpanded(header, t)
	}
}

func (r *request) rewriteRequest() {
	m := r.message
	if path, query := rewriteTarget(r.route, &r.input); path != r.input.sent || query != r.input.query {
		m.Target = path + query
	}
	if r.route.RewriteHost != "" {
		m.Host = r.route.RewriteHost
	} else if m.Host == "" { // HTTP/1.0
		m.Host = r.conn.Local.String()
	}
	if hasTemplates(&r.service.RequestHeaders, &r.service.ResponseHeaders, &r.route.RequestHeaders, &r.route.ResponseHeaders) {
		r.input.header = slices.Clone(m.Header) // variables read the fields as they were before any change
	}
	r.applyHeaderChanges(&m.Header, &r.service.RequestHeaders)
	r.applyHeaderChanges(&m.Header, &r.route.RequestHeaders)
	if _, inMemory := m.Body.(*httpmsg.MemoryBody); inMemory {
		r.countIn(int(m.Length))
	} else if m.Body != nil {
		m.Body = meteredBody{m.Body, r}
	}
}
