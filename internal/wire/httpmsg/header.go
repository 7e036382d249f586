package httpmsg

import (
	"iter"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Field is one line of a header.
type Field struct {
	Name, Value string
}

// Is compares the field's name, ignoring case.
func (f Field) Is(name string) bool {
	return len(f.Name) == len(name) && strings.EqualFold(f.Name, name)
}

// Header keeps fields in the order and spelling in which they came.
type Header []Field

// Get returns the first value of a name, or "".
func (h Header) Get(name string) string {
	for _, f := range h {
		if f.Is(name) {
			return f.Value
		}
	}
	return ""
}

// Values yields each value of a name.
func (h Header) Values(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range h {
			if f.Is(name) && !yield(f.Value) {
				return
			}
		}
	}
}

// List returns the comma-separated members of all values of a name.
func (h Header) List(name string) (members []string) {
	for value := range h.Values(name) {
		for member := range strings.SplitSeq(value, ",") {
			member = TrimSpace(member)
			if member != "" {
				members = append(members, member)
			}
		}
	}
	return members
}

// Cookies yields each value of a request's cookie, without any quotes around it.
func (h Header) Cookies(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for line := range h.Values("Cookie") {
			for cookie := range strings.SplitSeq(line, ";") {
				key, value, _ := strings.Cut(cookie, "=")
				if TrimSpace(key) == name && !yield(strings.Trim(TrimSpace(value), `"`)) {
					return
				}
			}
		}
	}
}

// Cookie returns the first value of a request's cookie, or "".
func (h Header) Cookie(name string) string {
	for value := range h.Cookies(name) {
		return value
	}
	return ""
}

// Add appends a field.
func (h *Header) Add(name, value string) { *h = append(*h, Field{name, value}) }

// Remove takes out every field of a name.
func (h *Header) Remove(name string) {
	*h = slices.DeleteFunc(*h, func(f Field) bool { return f.Is(name) })
}

// Set replaces every field of a name with one.
func (h *Header) Set(name, value string) {
	h.Remove(name)
	h.Add(name, value)
}

// CopyTo adds the fields to a header of net/http.
func (h Header) CopyTo(to http.Header) {
	for _, f := range h {
		to.Add(f.Name, f.Value)
	}
}

// FromMap converts a net/http header, and drops its hop-by-hop fields.
func FromMap(from http.Header) Header {
	h := make(Header, 0, len(from)+SpareFields)
	for name, values := range from {
		for _, value := range values {
			if KindOf(name) == EndToEnd {
				h.Add(name, TrimSpace(value))
			}
		}
	}
	return h
}

// AnnounceTrailer adds a Trailer field for each name in a net/http trailer, and
// reports whether there was any. If so, the message must not state a length,
// because HTTP/1.1 has trailers only after a chunked body.
func (h *Header) AnnounceTrailer(trailer http.Header) (announced bool) {
	for name := range trailer {
		if httpguts.ValidHeaderFieldName(name) {
			h.Add("Trailer", name)
			announced = true
		}
	}
	return announced
}

// SpareFields is the room that a new header leaves for the fields that a proxy adds.
const SpareFields = 8

// TrimSpace removes leading and trailing spaces and tabs, but no other white space.
func TrimSpace(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

// BlankControls replaces the control characters in a field's value with spaces (RFC 9110,
// section 5.5), except those in keep.
func BlankControls(value, keep string) string {
	out := []byte(value)
	for i, c := range out {
		if (c < ' ' && c != '\t' || c == 0x7f) && strings.IndexByte(keep, c) < 0 {
			out[i] = ' '
		}
	}
	return string(out)
}

// Kind is EndToEnd for a field that is passed on, or says which hop-by-hop field it is.
type Kind uint8

// The kinds of field.
const (
	EndToEnd Kind = iota
	Host
	ContentLength
	TransferEncoding
	Connection
	Upgrade
	Expect
	TE
	OtherHop
)

var hopFields = func() (byLength [20][]hopField) {
	for name, kind := range map[string]Kind{
		"host": Host, "content-length": ContentLength, "transfer-encoding": TransferEncoding,
		"connection": Connection, "upgrade": Upgrade, "expect": Expect, "te": TE,
		"keep-alive": OtherHop, "proxy-connection": OtherHop, "http2-settings": OtherHop,
	} {
		byLength[len(name)] = append(byLength[len(name)], hopField{name, kind})
	}
	return byLength
}()

type hopField struct {
	name string
	kind Kind
}

// KindOf classifies a field by its name.
func KindOf(name string) Kind {
	if len(name) < len(hopFields) {
		for _, f := range hopFields[len(name)] {
			if strings.EqualFold(name, f.name) {
				return f.kind
			}
		}
	}
	return EndToEnd
}
