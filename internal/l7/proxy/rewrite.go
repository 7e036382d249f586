package proxy

import (
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// rewritePath is the path that was matched, with the route's prefix rewritten.
func rewritePath(r *config.Route, in *matchInput) string {
	if r.RewritePrefix == "" {
		return in.path
	}
	rest := in.path[len(strings.TrimSuffix(r.Match.Prefix, "/")):]
	if strings.HasPrefix(rest, "/") {
		return strings.TrimSuffix(r.RewritePrefix, "/") + rest
	}
	return r.RewritePrefix + rest
}

// redirectLocation is where a redirecting route sends a request.
func redirectLocation(r *config.Route, in *matchInput) string {
	path := rewritePath(r, in)
	if path == "*" {
		path = "/"
	}
	to := strings.NewReplacer("{host}", in.host, "{path}", path, "{query}", in.query).Replace(r.Redirect.To)
	// To a browser, //name is another host.
	if strings.HasPrefix(to, "//") {
		to = "/" + strings.TrimLeft(to, "/")
	}
	return to
}

// applyHeaderChanges applies changes to a header.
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

// pickByWeight chooses among shares by weight. Equal hashes choose alike, and moving
// weight from one of two shares to the other moves hashes only that way.
func pickByWeight(shares []config.Share, hash uint64) string {
	total := 0
	for _, share := range shares {
		total += share.Weight
	}
	point := int((hash >> 32) * uint64(total) >> 32)
	for _, share := range shares[:len(shares)-1] {
		point -= share.Weight
		if point < 0 {
			return share.Pool
		}
	}
	return shares[len(shares)-1].Pool
}
