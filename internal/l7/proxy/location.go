package proxy

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"

	"example.com/fwd/internal/wire/httpmsg"
)

// locationParts splits a URL of HTTP, or an absolute path, into scheme, host, path and the rest.
var locationParts = regexp.MustCompile(`^(?:(?:((?i)https?):)?//([^/?#@\\]+))?(/[^?#]*)?([?#].*)?$`)

// rewriteLocations turns the URLs by which a backend refers to itself into those that the client can reach.
func (r *request) rewriteLocations(header httpmsg.Header, backendName string) {
	for i, f := range header {
		if f.Is("Location") || f.Is("Content-Location") {
			header[i].Value = r.publicLocation(f.Value, backendName)
		}
	}
}

func (r *request) publicLocation(location, backendName string) string {
	parts := locationParts.FindStringSubmatch(location)
	if parts == nil || parts[2] == "" && (parts[3] == "" || strings.HasPrefix(location, "//")) {
		return location
	}
	scheme, host, path, rest := strings.ToLower(parts[1]), parts[2], parts[3], parts[4]
	origin := location[:len(location)-len(path)-len(rest)]
	if host != "" && !httpmsg.SameHost(host, r.host, scheme == "https") {
		name, port := httpmsg.SplitHost(strings.ToLower(host))
		backend := r.job.Backend
		atBackendPort := cmp.Or(port, map[string]string{"https": "443"}[scheme], "80") == strconv.Itoa(int(backend.Port()))
		bare := strings.Trim(name, "[]")
		switch {
		case atBackendPort && (bare == backend.Addr().String() || strings.EqualFold(bare, backendName) || name == r.input.host):
		case matchesHost(r.route.RewriteLocation.Hosts, name), httpmsg.SameHost(host, r.route.RewriteHost, scheme == "https"):
		default:
			return location
		}
		// A backend that sends its client to HTTPS means it, unless that is only how fwd reaches it.
		if scheme != "https" || atBackendPort {
			scheme = r.scheme()
		}
		origin = scheme + "://" + cmp.Or(r.host, r.conn.Local.String())
	}
	if prefix := r.route.RewritePrefix; prefix != "" && hasPathPrefix(cmp.Or(path, "/"), prefix) {
		path = onThisHost(replacePrefix(cmp.Or(path, "/"), prefix, r.route.Match.Prefix))
	}
	return origin + path + rest
}
