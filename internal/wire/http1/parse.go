package http1

import (
	"errors"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// The supported versions.
const (
	Version11 = "HTTP/1.1"
	Version10 = "HTTP/1.0"
)

// maxEmptyLines may come before a message.
const maxEmptyLines = 4

// AwaitRequest waits for a request's first byte. It skips a few empty lines, which
// do not begin a request (RFC 9112, section 2.2).
func (r *Reader) AwaitRequest() error {
	for skipped := 0; ; skipped++ {
		if next, err := r.Peek(1); err != nil || next[0] != '\r' || skipped == maxEmptyLines {
			return err
		}
		if next, err := r.Peek(2); err != nil || next[1] != '\n' {
			return err
		}
		_, _ = r.Discard(2) // they are in the buffer
	}
}

// ReadRequest reads a request's head, after AwaitRequest. keepAlive reports whether
// another request may follow the body. An invalid request gives a *httpmsg.Malformed.
func (r *Reader) ReadRequest() (req *httpmsg.Request, keepAlive bool, err error) {
	text, lines, err := r.readBlock()
	if lines == 0 && errors.Is(err, errTooLarge) { // RFC 9112, section 3
		err = errLongTarget
	}
	if err != nil {
		return nil, false, err
	}
	if lines == 0 {
		return nil, false, httpmsg.BadRequest("there is no request line")
	}
	line, text := cutLine(text)
	req = new(httpmsg.Request)
	req.Method, line, _ = strings.Cut(line, " ")
	req.Target, line, _ = strings.Cut(line, " ")
	req.Proto = normalizeVersion(line)
	http10 := req.Proto == Version10
	if !http10 && req.Proto != Version11 {
		if _, _, ok := http.ParseHTTPVersion(req.Proto); ok {
			return nil, false, &httpmsg.Malformed{Status: http.StatusHTTPVersionNotSupported, Reason: "this version of HTTP is not supported"}
		}
		return nil, false, httpmsg.BadRequest("the request line is not a method, a target and a version")
	}
	header, h, err := parseFields(text, lines)
	if err != nil {
		return nil, false, err
	}
	switch {
	case h.hosts > 1 || h.host == "" && !http10:
		return nil, false, httpmsg.BadRequest("there must be one Host")
	case h.chunked && http10:
		return nil, false, httpmsg.BadRequest("HTTP/1.0 has no Transfer-Encoding")
	case h.expect != "" && !equalFold(h.expect, "100-continue"):
		return nil, false, &httpmsg.Malformed{Status: http.StatusExpectationFailed, Reason: "only 100-continue can be expected"}
	}
	req.Header, req.Host, req.Length, req.AcceptsTrailers = header, h.host, h.length, h.trailers && !http10
	if malformed := rewriteAbsoluteForm(req); malformed != nil {
		return nil, false, malformed
	}
	if malformed := req.Validate(); malformed != nil {
		return nil, false, malformed
	}
	if h.chunked || h.length > 0 {
		req.Body, req.ExpectContinue = r.newBody(h), h.expect != "" && !http10
	}
	if h.upgrading && !http10 {
		req.Upgrade = passableUpgrades(h.upgrade)
	}
	return req, h.persistent(http10), nil
}

// normalizeVersion treats HTTP/1.2 to HTTP/1.9 as HTTP/1.1 (RFC 9110, section 6.2).
func normalizeVersion(version string) string {
	if len(version) == len(Version11) && Version11 < version && version <= "HTTP/1.9" {
		return Version11
	}
	return version
}

// rewriteAbsoluteForm splits a target such as http://host/path into Host and a path.
func rewriteAbsoluteForm(req *httpmsg.Request) *httpmsg.Malformed {
	if strings.HasPrefix(req.Target, "/") {
		return nil
	}
	scheme, rest, found := strings.Cut(req.Target, "://")
	if !found || !equalFold(scheme, "http") && !equalFold(scheme, "https") {
		return nil
	}
	end := strings.IndexAny(rest, "/?")
	if end < 0 {
		end = len(rest)
	}
	if end == 0 || req.Host != "" && !httpmsg.SameHost(rest[:end], req.Host, equalFold(scheme, "https")) {
		return httpmsg.BadRequest("the target and Host name different hosts")
	}
	req.Host, req.Target = rest[:end], "/"+strings.TrimPrefix(rest[end:], "/")
	if end == len(rest) && req.Method == http.MethodOptions { // RFC 9112, section 3.2.4
		req.Target = "*"
	}
	return nil
}

// ReadResponse reads the head of an interim or final response to req. It repairs what it
// can, here and in the body, so keepAlive holds only unless Repaired is true at the body's end.
func (r *Reader) ReadResponse(req *httpmsg.Request) (res *httpmsg.Response, keepAlive bool, err error) {
	r.tolerant = true
	text, lines, err := r.readBlock()
	for skipped := 0; err == nil && lines == 0 && skipped < maxEmptyLines; skipped++ {
		r.repaired = true
		text, lines, err = r.readBlock()
	}
	if err != nil {
		return nil, false, err
	}
	if lines == 0 {
		return nil, false, httpmsg.BadRequest("there is no status line")
	}
	line, text := cutLine(text)
	version, line, _ := strings.Cut(line, " ")
	code, reason, _ := strings.Cut(httpmsg.TrimSpace(line), " ")
	status, ok := httpmsg.ParseLength(code)
	http10 := version == Version10
	if !http10 && normalizeVersion(version) != Version11 || !ok || len(code) != 3 || status < 100 || !httpguts.ValidHeaderFieldValue(reason) {
		return nil, false, httpmsg.BadRequest("the status line is not a version and a status")
	}
	header, h, err := r.parseOrRepair(text, lines)
	if err != nil {
		return nil, false, err
	}
	// HTTP/1.0 has no chunks, and these statuses no body, yet one may follow.
	if h.chunked && http10 || (h.chunked || h.length > 0) && (status < http.StatusOK || status == http.StatusNoContent) {
		r.repaired = true
	}
	res, keepAlive = &httpmsg.Response{Status: int(status), Reason: reason, Header: header, Length: h.length}, h.persistent(http10)
	if res.Status == http.StatusSwitchingProtocols || res.Status == http.StatusUpgradeRequired {
		res.Upgrade = passableUpgrades(h.upgrade)
	}
	switch {
	case res.Status == http.StatusSwitchingProtocols && !wasOffered(h.upgrade, req.Upgrade):
		return nil, false, httpmsg.BadRequest("the switch is to a protocol that was not asked for")
	case httpmsg.Bodiless(req.Method, res.Status) || h.length == 0:
	default:
		res.Body = r.newBody(h)
		keepAlive = keepAlive && (h.chunked || h.length > 0)
	}
	return res, keepAlive, nil
}
