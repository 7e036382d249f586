package http1

import (
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// passableUpgrades returns those members of an Upgrade field that may be tunnelled.
func passableUpgrades(field string) string {
	var passable []string
	for member := range strings.SplitSeq(field, ",") {
		member = httpmsg.TrimSpace(member)
		name, version, versioned := strings.Cut(member, "/")
		wellFormed := httpguts.ValidHeaderFieldName(name) && (!versioned || httpguts.ValidHeaderFieldName(version))
		if wellFormed && !carriesRequests(strings.ToLower(member)) {
			passable = append(passable, member)
		}
	}
	return strings.Join(passable, ", ")
}

// carriesRequests reports whether a protocol, in lower case, would take further HTTP requests
// past the routes: h2c, its drafts and other names, or HTTP inside TLS (RFC 2817). A backend
// may only search the field for h2c, so no part of a member may spell it.
func carriesRequests(protocol string) bool {
	name, _, _ := strings.Cut(protocol, "/")
	return strings.Contains(protocol, "h2c") || strings.HasPrefix(name, "h2-") || slices.Contains([]string{"h2", "http", "http2", "tls"}, name)
}

// wasOffered reports whether a 101's Upgrade field names only protocols that the request did.
func wasOffered(chosen, offered string) bool {
	for member := range strings.SplitSeq(chosen, ",") {
		member = httpmsg.TrimSpace(member)
		if member == "" || !httpguts.HeaderValuesContainsToken([]string{offered}, member) {
			return false
		}
	}
	return true
}

func appendUpgrade(b []byte, protocols string) []byte {
	return appendField(append(b, "Connection: Upgrade\r\n"...), "Upgrade", protocols)
}
