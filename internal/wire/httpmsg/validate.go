package httpmsg

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Validate rejects a request whose method, target or host would be ambiguous when
// written as HTTP/1.1. It is called for requests of every HTTP version.
func (r *Request) Validate() *Malformed {
	switch {
	case !httpguts.ValidHeaderFieldName(r.Method):
		return BadRequest("the method is not a token")
	case r.Method == http.MethodConnect:
		return &Malformed{http.StatusNotImplemented, "CONNECT is not supported"}
	case !strings.HasPrefix(r.Target, "/") && (r.Target != "*" || r.Method != http.MethodOptions):
		return BadRequest("the target is not a path")
	case !validHost(r.Host):
		return BadRequest("the host is not a name or an address, with or without a port")
	}
	for i := range len(r.Target) {
		if c := r.Target[i]; c <= ' ' || c == 0x7f || c == '#' {
			return BadRequest("the target holds a space, a control character or a fragment")
		}
	}
	return nil
}

// SplitHost splits a Host value into a name and a port, which may be empty.
func SplitHost(host string) (name, port string) {
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') {
		return host[:i], host[i+1:]
	}
	return host, ""
}

// ServerName returns the name or address that TLS checks for a host, which may have a port.
func ServerName(host string) string {
	if name, _, err := net.SplitHostPort(host); err == nil {
		return name
	}
	return strings.Trim(host, "[]")
}

// SameHost compares hosts, ignoring case and whether the scheme's default port is
// written out (RFC 9113, section 8.3.1).
func SameHost(a, b string, https bool) bool {
	defaultPort := "80"
	if https {
		defaultPort = "443"
	}
	nameA, portA := SplitHost(a)
	nameB, portB := SplitHost(b)
	return len(nameA) == len(nameB) && strings.EqualFold(nameA, nameB) && cmp.Or(portA, defaultPort) == cmp.Or(portB, defaultPort)
}

func validHost(host string) bool {
	name, port := SplitHost(host)
	if port != "" {
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return false
		}
	}
	if inner, bracketed := strings.CutPrefix(name, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		addr, err := netip.ParseAddr(inner)
		return closed && err == nil && addr.Is6() && addr.Zone() == ""
	}
	for i := range len(name) {
		if c := name[i]; !isUnreserved(c) || c == '.' && (i == 0 || name[i-1] == '.') {
			return false
		}
	}
	return name != "" || host == ""
}

// isUnreserved reports whether a byte means the same in a URI escaped or not
// (RFC 3986, section 2.3).
func isUnreserved(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '.' || c == '_' || c == '~'
}

// ParseLength reads a Content-Length: digits, and nothing else.
func ParseLength(value string) (int64, bool) {
	n, err := strconv.ParseUint(value, 10, 63)
	return int64(n), err == nil
}
