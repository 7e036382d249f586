package proxy

import (
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// Path is the path that was matched, with the route's prefix rewritten.
func Path(r *config.Route, s *Subject) string {
	if r.RewritePrefix == "" {
		return s.Path
	}
	rest := s.Path[len(strings.TrimSuffix(r.Match.Prefix, "/")):]
	if strings.HasPrefix(rest, "/") {
		return strings.TrimSuffix(r.RewritePrefix, "/") + rest
	}
	return r.RewritePrefix + rest
}

// Location is where a redirecting route sends a request.
func Location(r *config.Route, s *Subject) string {
	path := Path(r, s)
	if path == "*" {
		path = "/"
	}
	to := strings.NewReplacer("{host}", s.Host, "{path}", path, "{query}", s.Query).Replace(r.Redirect.To)
	// To a browser, //name is another host.
	if strings.HasPrefix(to, "//") {
		to = "/" + strings.TrimLeft(to, "/")
	}
	return to
}

// Change applies changes to a header.
func Change(header *httpmsg.Header, changes *config.HeaderChanges) {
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

// Split chooses among shares by weight. Equal hashes choose alike, and moving
// weight from one of two shares to the other moves hashes only that way.
func Split(shares []config.Share, hash uint64) string {
	total := 0
	for _, share := range shares {
		total += share.Weight
	}
	point := int((hash >> 32) * uint64(total) >> 32)
	for _, share := range shares[:len(shares)-1] {
		if point -= share.Weight; point < 0 {
			return share.Pool
		}
	}
	return shares[len(shares)-1].Pool
}
