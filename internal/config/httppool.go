package config

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const minSecretLength = 32

// HTTPPool is how the HTTP tier uses a pool.
type HTTPPool struct {
	Upstream    Upstream
	Breakers    Breakers
	Retries     Retries
	Hedge       *Hedge       // nil: none
	Sticky      *Sticky      // nil: none
	SuccessRate *SuccessRate // nil: not judged
}

// Upstream is how connections to each backend are made and kept.
type Upstream struct {
	HTTP2          bool
	TLS            *ClientTLS // nil: cleartext
	ConnectTimeout time.Duration
	IdleTimeout    time.Duration
	MaxAge         time.Duration
	MaxConnections int
	MaxStreams     int // on one HTTP/2 connection
}

// Breakers bound what one pool has under way.
type Breakers struct {
	Active, Pending, Retries int
}

// Retries says when a request is sent again, and how often that may happen.
type Retries struct {
	Attempts           int // the first included
	OnError, OnTimeout bool
	OnStatus           []int
	Backoff            time.Duration
	BudgetPercent      int
	Floor              int // retries in a window, whatever the traffic
	Buffer             int // bytes of a body that are kept
}

// Hedge sends a second copy of a slow request.
type Hedge struct {
	Delay time.Duration // 0: the observed 95th percentile
}

// Sticky keeps a session on one backend, by Cookie or by Header.
type Sticky struct {
	Cookie  string
	Secrets [][]byte      // the first signs
	TTL     time.Duration // 0: until the browser closes
	Header  string
}

// SuccessRate ejects backends that do markedly worse than their peers.
type SuccessRate struct {
	Interval    time.Duration
	MinRequests int
	MinBackends int
	Deviations  float64
}

// httpPool reads a pool's http. Without that key it gives the defaults.
func (d *decoder) httpPool(pool section, passive *Passive) *HTTPPool {
	s := pool.get("http").section(httpPoolKeys)
	breakers := s.get("breakers").section(breakerKeys)
	p := &HTTPPool{
		Upstream: Upstream{
			HTTP2:          choose(s.get("protocol"), "http1", "http1", "http2") == "http2",
			TLS:            d.clientTLS(s.get("tls")),
			ConnectTimeout: s.get("connect_timeout").duration(5*time.Second, time.Millisecond, time.Hour),
			IdleTimeout:    s.get("idle_timeout").duration(30*time.Second, time.Millisecond, MaxTimeout),
			MaxAge:         s.get("max_age").duration(time.Hour, minTimeout, MaxTimeout),
			MaxConnections: s.get("max_connections").integer(10_000, 1, maxHTTPCount),
			MaxStreams:     s.get("max_streams").integer(100, 1, 10_000),
		},
		Breakers: Breakers{
			Active:  breakers.get("active").integer(50_000, 1, maxHTTPCount),
			Pending: breakers.get("pending").integer(1000, 0, maxHTTPCount),
			Retries: breakers.get("retries").integer(1000, 1, maxHTTPCount),
		},
		Hedge:  hedge(s.get("hedge")),
		Sticky: d.sticky(s.get("sticky")),
	}
	p.Retries = retries(s.get("retries").section(retryKeys), p.Hedge != nil)
	if !p.Upstream.HTTP2 {
		s.forbid("unless the protocol is http2", "max_streams")
	}
	if passive == nil {
		s.forbid("with passive: false, which switches ejection off", "success_rate")
	} else {
		p.SuccessRate = successRate(s.get("success_rate"))
	}
	return p
}

func retries(s section, hedges bool) Retries {
	r := Retries{
		Attempts:      s.get("attempts").integer(3, 1, 10),
		Backoff:       s.get("backoff").duration(25*time.Millisecond, 0, time.Minute),
		BudgetPercent: s.get("budget").percent(20, 0),
		Floor:         s.get("floor").integer(20, 0, maxHTTPCount),
		Buffer:        int(s.get("buffer").size(64<<10, 0, 64<<20)),
	}
	if r.Attempts == 1 {
		if s.forbid("with attempts: 1", "when", "backoff"); !hedges {
			s.forbid("with attempts: 1 and no hedge", "budget", "floor")
		}
	}
	if !s.get("when").given() {
		r.OnError, r.OnStatus = true, []int{http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout}
	}
	const form = "error, timeout or a status from 400 to 599"
	for _, item := range s.get("when").filledList("cause") {
		text, ok := item.word(form)
		switch status, _ := strconv.Atoi(text); {
		case text == "error":
			r.OnError = true
		case text == "timeout":
			r.OnTimeout = true
		case 400 <= status && status <= 599:
			r.OnStatus = append(r.OnStatus, status)
		case ok:
			item.refuse("is no cause for a retry", "write "+form)
		}
	}
	return r
}

func hedge(f field) *Hedge {
	text, ok := f.word("p95, or a delay such as 50ms")
	switch {
	case !ok:
		return nil
	case strings.EqualFold(text, "p95"):
		return &Hedge{}
	case text[0] < '0' || text[0] > '9':
		f.refuse("is not a delay", "write p95, or a duration such as 50ms")
		return nil
	}
	return &Hedge{Delay: f.duration(0, 100*time.Microsecond, time.Hour)}
}

func (d *decoder) sticky(f field) *Sticky {
	s := f.section(stickyKeys)
	switch by := s.exactlyOne("cookie", "header"); by.key {
	case "header":
		s.forbid("with header", "secret_file", "ttl")
		return &Sticky{Header: headerName(by)}
	case "cookie":
		name, ok := by.word("the name of a cookie")
		if ok && (&http.Cookie{Name: name}).Valid() != nil {
			by.refuse("is not the name of a cookie", "use letters, digits, _ and -")
		}
		return &Sticky{Cookie: name, Secrets: d.secrets(s), TTL: s.get("ttl").duration(0, time.Second, 400*24*time.Hour)}
	}
	return nil
}

// secrets never quotes one, since errors end up in logs.
func (d *decoder) secrets(s section) (secrets [][]byte) {
	const remedy = "make one with: openssl rand -hex 32"
	for _, item := range s.require("secret_file", "add the path of a secret that all nodes share, and "+remedy).filledList("file") {
		path, data := d.content(item)
		secret := bytes.TrimSpace(data)
		if data != nil && len(secret) < minSecretLength {
			d.addf(item.line, "secret_file %s holds fewer than %d bytes; %s", quote(path), minSecretLength, remedy)
		}
		secrets = append(secrets, secret)
	}
	return secrets
}

func successRate(f field) *SuccessRate {
	s, on := f.optionalSection(successRateKeys, true)
	if !on {
		return nil
	}
	r := &SuccessRate{
		Interval:    s.get("interval").duration(10*time.Second, time.Second, 10*time.Minute),
		MinRequests: s.get("min_requests").integer(100, 1, maxHTTPCount),
		MinBackends: s.get("min_backends").integer(5, 2, MaxBackends),
		Deviations:  1.9,
	}
	const form = "a number from 0.1 to 10"
	if text, ok := s.get("deviations").word(form); ok {
		var err error
		if r.Deviations, err = strconv.ParseFloat(text, 64); err != nil || !(0.1 <= r.Deviations && r.Deviations <= 10) {
			s.get("deviations").refuse("is not "+form, "write one such as 1.9")
		}
	}
	return r
}
