package config

import (
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Template is a field whose value has variables.
type Template struct {
	Name string
	// Parts are literal text and the names of variables in turn, beginning and ending with text.
	Parts []string
}

// Variables are those that a Template may have, beside the names that begin with one of the prefixes.
var Variables = []string{
	"client_ip", "client_port", "server_ip", "server_port", "request_id", "scheme", "host", "method", "path", "query", "protocol",
	"route", "backend", "tls_version", "tls_cipher", "tls_server_name", "tls_client_subject", "tls_client_sha256",
}

// A variable with one of these prefixes is the request's field or cookie of the name that follows.
const (
	HeaderVariable = "header."
	CookieVariable = "cookie."
)

// variable leaves other braces alone, so that a value may be JSON.
var variable = regexp.MustCompile(`\{[A-Za-z][^\s{}":,]*\}`)

func templates(f field, ofRequest bool) (all []Template) {
	for _, pair := range f.pairs(`names and values, as in {X-Client: "{client_ip}"}`) {
		if pair.is(kindMapping) {
			pair.addf(pair.line, `the value of %s begins with a brace, which makes it a mapping; put it in quotes, as in "{client_ip}"`, quote(pair.key))
			continue
		}
		text := headerValue(pair)
		literals, t := variable.Split(text, -1), Template{Name: pair.key}
		for i, match := range variable.FindAllString(text, -1) {
			name := match[1 : len(match)-1]
			checkVariable(pair, name, ofRequest)
			t.Parts = append(t.Parts, literals[i], name)
		}
		if t.Parts == nil {
			pair.invalid("has no variable", "write one in braces, such as {client_ip}, or use "+strings.TrimSuffix(f.key, "_template"))
			continue
		}
		t.Parts = append(t.Parts, literals[len(literals)-1])
		all = append(all, t)
	}
	return all
}

func checkVariable(f field, name string, ofRequest bool) {
	prefix, rest, _ := strings.Cut(name, ".")
	switch {
	case prefix+"." == HeaderVariable && rest != "":
		f.checkHeaderName(rest)
	case prefix+"." == CookieVariable && httpguts.ValidHeaderFieldName(rest):
	case name == "backend" && ofRequest:
		f.invalid("has {backend}, which is known only once there is a response", "use it in response_headers")
	case slices.Contains(Variables, name):
	case closestMatch(name, Variables) != "":
		f.invalid("has an unknown variable", "did you mean {"+closestMatch(name, Variables)+"}?")
	default:
		f.invalid("has an unknown variable", "use header.NAME, cookie.NAME, "+joinOr(Variables))
	}
}
