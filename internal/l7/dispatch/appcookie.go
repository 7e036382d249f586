package dispatch

import (
	"slices"
	"strings"

	"example.com/fwd/internal/wire/httpmsg"
)

// A client holds an application's cookie as fwd~TOKEN~VALUE, where TOKEN is the sticky token of
// the backend that set it. So no node has to remember a session. The form must not change:
// browsers keep such cookies across upgrades.
const (
	markStart, markEnd = "fwd~", "~"
	markLength         = len(markStart) + stickyTokenBytes*4/3 + len(markEnd)
)

// cutQuote separates the quote with which a cookie's value may begin. The mark goes inside it.
func cutQuote(value string) (quote, rest string) {
	rest = strings.TrimPrefix(value, `"`)
	return value[:len(value)-len(rest)], rest
}

// unmark returns a cookie's token, if it has one, and the value that the application gave it.
func unmark(value string) (token, original string) {
	quote, rest := cutQuote(value)
	if len(rest) < markLength || !strings.HasPrefix(rest, markStart) || !strings.HasSuffix(rest[:markLength], markEnd) {
		return "", value
	}
	return rest[len(markStart) : markLength-len(markEnd)], quote + rest[markLength:]
}

// markCookies puts a token into each cookie of that name that a response sets, unless it is empty.
func markCookies(header httpmsg.Header, name, token string) {
	for i, f := range header {
		before, after, _ := strings.Cut(f.Value, "=")
		if !f.Is("Set-Cookie") || httpmsg.TrimSpace(before) != name {
			continue
		}
		quote, rest := cutQuote(httpmsg.TrimSpace(after))
		if rest != "" && rest[0] != ';' && rest[0] != '"' {
			header[i].Value = name + "=" + quote + markStart + token + markEnd + rest
		}
	}
}

// unmarkCookies returns the request with the named cookies as the application set them. It does not change r.
func unmarkCookies(r *httpmsg.Request, names []string) *httpmsg.Request {
	unmarked := r
	for i, f := range r.Header {
		if !f.Is("Cookie") || !strings.Contains(f.Value, markStart) {
			continue
		}
		cookies := strings.Split(f.Value, ";")
		for k, cookie := range cookies {
			if name, value, found := strings.Cut(cookie, "="); found && slices.Contains(names, httpmsg.TrimSpace(name)) {
				_, value = unmark(value)
				cookies[k] = name + "=" + value
			}
		}
		if unmarked == r {
			unmarked = new(*r)
			unmarked.Header = slices.Clone(r.Header)
		}
		unmarked.Header[i].Value = strings.Join(cookies, ";")
	}
	return unmarked
}
