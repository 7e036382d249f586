package health

import (
	"bufio"
	"cmp"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

const (
	maxBody     = 64 << 10 // what the body pattern is matched against
	maxResponse = 4 * maxBody
	userAgent   = "fwd-health"
)

// checkHTTP writes directly to conn instead of using an http.Client, so that no proxy,
// redirect or pooled connection can put another server in the backend's place.
func (p *Prober) checkHTTP(s *session, to target) error {
	conn, host := net.Conn(s), cmp.Or(p.check.Host, to.authority())
	if p.check.Type == config.HealthHTTPS {
		secure := tls.Client(conn, p.tls.config(host))
		if name := p.tls.serverName(host); p.check.SNI == "" {
			host = name // a server may refuse a Host that is not the name asked for
		}
		if err := secure.Handshake(); err != nil {
			return exchangeError("TLS handshake", err)
		}
		conn, s.secure = secure, secure
	}
	request, err := http.NewRequest(http.MethodGet, "http://"+to.addr.String()+p.check.Path, nil)
	if err != nil {
		return probeError{fmt.Sprintf("health.path is unusable: %v", err), ErrInconclusive}
	}
	request.Host = host
	request.Close = true
	request.Header.Set("User-Agent", userAgent)
	if err := request.Write(conn); err != nil {
		return exchangeError("request", err)
	}
	limited := &io.LimitedReader{R: conn, N: maxResponse}
	reader := bufio.NewReader(limited)
	for {
		response, err := http.ReadResponse(reader, request) //nolint:bodyclose // Close would read the whole body; the session reads as much as it may.
		if err != nil {
			return exchangeError("response", err)
		}
		if interim := response.StatusCode < http.StatusOK && !p.expects(response.StatusCode); !interim {
			limited.N, s.unread = maxDiscarded, response.Body
			return p.checkResponse(response)
		}
	}
}

func (p *Prober) checkResponse(response *http.Response) error {
	if !p.expects(response.StatusCode) {
		return Refusal("status %d, expected %s", response.StatusCode, formatRanges(p.check.ExpectStatus))
	}
	if p.check.ExpectBody == nil {
		return nil
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBody))
	if err != nil {
		return exchangeError("body", err)
	}
	if !p.check.ExpectBody.Match(body) {
		return Refusal("body %s does not match %s", quote(string(body)), quote(p.check.ExpectBody.String()))
	}
	return nil
}

func (p *Prober) expects(status int) bool {
	return slices.ContainsFunc(p.check.ExpectStatus, func(r config.StatusRange) bool {
		return r.First <= status && status <= r.Last
	})
}

func formatRanges(ranges []config.StatusRange) string {
	parts := make([]string, len(ranges))
	for i, r := range ranges {
		parts[i] = strconv.Itoa(r.First)
		if r.Last != r.First {
			parts[i] += "-" + strconv.Itoa(r.Last)
		}
	}
	return strings.Join(parts, " or ")
}
