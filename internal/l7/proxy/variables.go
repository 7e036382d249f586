package proxy

import (
	"crypto/tls"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

func hasTemplates(all ...*config.HeaderChanges) bool {
	return slices.ContainsFunc(all, func(c *config.HeaderChanges) bool { return c.SetTemplate != nil || c.AddTemplate != nil })
}

// addExpanded adds a template's field, unless its value is empty. What a variable holds is
// never expanded again, and cannot end the field.
func (r *request) addExpanded(header *httpmsg.Header, t config.Template) {
	var value strings.Builder
	for i, part := range t.Parts {
		if i%2 == 1 {
			part = r.variable(part)
		}
		value.WriteString(part)
	}
	if text := httpmsg.TrimSpace(httpmsg.BlankControls(value.String(), "")); text != "" {
		header.Add(t.Name, text)
	}
}

// variable returns "" for one that this request does not have.
func (r *request) variable(name string) string {
	if field, found := strings.CutPrefix(name, config.HeaderVariable); found {
		separator := ", "
		if strings.EqualFold(field, "Cookie") {
			separator = "; "
		}
		return strings.Join(slices.Collect(r.input.header.Values(field)), separator)
	} else if cookie, found := strings.CutPrefix(name, config.CookieVariable); found {
		return r.input.header.Cookie(cookie)
	}
	switch conn := r.conn; {
	case name == "client_ip":
		return r.origin.Client.String()
	case name == "client_port" && conn.Remote.Addr() == r.origin.Client: // X-Forwarded-For does not tell it
		return strconv.Itoa(int(conn.Remote.Port()))
	case name == "server_ip":
		return conn.Local.Addr().String()
	case name == "server_port":
		return strconv.Itoa(int(conn.Local.Port()))
	case name == "request_id":
		return r.origin.RequestID
	case name == "scheme":
		return r.scheme()
	case name == "host":
		return r.input.host
	case name == "method":
		return r.message.Method
	case name == "path":
		return r.input.path
	case name == "query":
		return r.input.query
	case name == "protocol":
		return r.message.Proto
	case name == "route" && r.route != nil:
		return r.route.Name
	case name == "backend" && r.job.Backend.IsValid():
		return r.job.Backend.String()
	case conn.TLS == nil:
	case name == "tls_version":
		return strings.Replace(tls.VersionName(conn.TLS.Version), " ", "v", 1) // as OpenSSL spells it
	case name == "tls_cipher":
		return tls.CipherSuiteName(conn.TLS.CipherSuite)
	case name == "tls_server_name":
		return conn.TLS.ServerName
	case name == "tls_client_subject":
		subject, _ := conn.ClientCertificate()
		return subject
	case name == "tls_client_sha256":
		_, hash := conn.ClientCertificate()
		return hash
	}
	return ""
}

func (r *request) scheme() string {
	if r.origin.HTTPS || r.conn.TLS != nil && r.origin.RequestID == "" { // a malformed request has no origin
		return "https"
	}
	return "http"
}
