package config

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const minSecretLength = 32

// HTTPPool is how the HTTP tier uses a pool.
type HTTPPool struct {
	Upstream    Upstream `diff:",inline"`
	Breakers    Breakers
	Retries     Retries
	Hedge       *Hedge       // nil: none
	Sticky      *Sticky      // nil: none
	Mirror      *Mirror      // nil: none
	SuccessRate *SuccessRate // nil: switched off
	// FailureStatuses show that a backend is sick.
	FailureStatuses []int
	// AppCookies has the AppCookie of every pool, since a client sends those to the others too.
	AppCookies []string `diff:"-"`
}

// Upstream is how connections to each backend are made and kept.
type Upstream struct {
	HTTP2              bool       `diff:"protocol,hide"`
	TLS                *ClientTLS // nil: cleartext
	RequireCloseNotify bool       `diff:"tls.require_close_notify"`
	ConnectTimeout     time.Duration
	IdleTimeout        time.Duration
	MaxAge             time.Duration
	MaxConnections     int
	MaxStreams         int // on one HTTP/2 connection
}

// Breakers limit the requests that one pool has in flight.
type Breakers struct {
	Active, Pending, Retries int
}

// Retries says when a request is sent again, and how often that may happen.
type Retries struct {
	Attempts           int   // the first included
	OnError, OnTimeout bool  `diff:"when,hide"`
	OnStatus           []int `diff:"when,hide"`
	Backoff            time.Duration
	BudgetPercent      int `diff:"budget"`
	Floor              int // retries in a window, whatever the traffic
	Buffer             int // bytes of a body that are kept
}

// Hedge sends a second copy of a slow request.
type Hedge struct {
	Delay time.Duration `diff:",inline"` // 0: the observed 95th percentile
}

// Sticky keeps a session on one backend, by one of Cookie, AppCookie, Header and Hash.
type Sticky struct {
	Cookie    string
	AppCookie string
	Secrets   [][]byte      `diff:"secret_file"` // all are accepted, and the first signs
	TTL       time.Duration // 0: until the browser closes
	Header    string
	Hash      string // HashPath, HashPathAndQuery or empty
	MaxLoad   int    // percent of a backend's share of the open requests; 0: no bound
}

// The values of Sticky.Hash.
const (
	HashPath         = "path"
	HashPathAndQuery = "path_and_query"
)

// String says what the pool sticks by. It accepts nil.
func (s *Sticky) String() string {
	switch {
	case s == nil:
		return ""
	case s.Header != "":
		return "header " + s.Header
	case s.Cookie != "":
		return "cookie " + s.Cookie
	case s.AppCookie != "":
		return "app_cookie " + s.AppCookie
	}
	return s.Hash
}

// SuccessRate ejects backends that do markedly worse than their peers.
type SuccessRate struct {
	Interval    time.Duration
	MinRequests int
	MinBackends int
	Deviations  float64
}

var httpPoolKeys = keyList{
	{Name: "protocol", Type: enumType("http1", "http2"), Default: "http1", Help: "What to speak to the backends. gRPC needs http2."},
	{Name: "tls", Type: boolOrMappingOf(poolTLSKeys), Default: false, Help: "Connect with TLS: true, or its settings."},
	{Name: "connect_timeout", Type: durationType(time.Millisecond, time.Hour), Default: "5s", Help: "For connecting, and for waiting until a connection is free."},
	{Name: "idle_timeout", Type: durationType(time.Millisecond, MaxTimeout), Default: "30s", Help: "A connection that is idle so long is not reused."},
	{Name: "max_age", Type: timeoutType, Default: "1h", Help: "A connection that is so old is not reused."},
	{Name: "max_connections", Type: integerType(1, maxHTTPCount), Default: 10_000, Help: "To each backend. Further requests wait."},
	{Name: "max_streams", Type: integerType(1, 10_000), Default: 100, Help: "On one HTTP/2 connection, before another is opened."},
	{Name: "breakers", Type: mappingOf(breakerKeys), Help: "Limits for the whole pool. Beyond one, a request gets 503."},
	{Name: "retries", Type: mappingOf(retryKeys), Help: "When a request goes to another backend."},
	{Name: "hedge", Type: durationType(100*time.Microsecond, time.Hour).matching("^(p95|[0-9].*[smh])$"), Help: "Send a slow idempotent request once more: after this delay, or p95."},
	{Name: "sticky", Type: mappingOf(stickyKeys), Help: "Keep a session on one backend."},
	{Name: "mirror", Type: mappingOf(mirrorKeys), Help: "Send copies of requests to another pool, and drop its answers."},
	{Name: "failure_statuses", Type: listOf(integerType(400, 599)), Default: []any{502, 503, 504}, Help: "The statuses that count towards ejecting a backend."},
	{Name: "success_rate", Type: boolOrMappingOf(successRateKeys), Default: true, Help: "Eject backends that fail markedly more than the others: false, or its settings."},
}

var poolTLSKeys = slices.Concat(clientTLSKeys, keyList{
	{Name: "require_close_notify", Type: boolType, Default: true, Help: "false: a response without a length is complete even if TLS ends without its closure alert."},
})

var breakerKeys = keyList{
	{Name: "active", Type: integerType(1, maxHTTPCount), Default: 50_000, Help: "Requests under way."},
	{Name: "pending", Type: integerType(0, maxHTTPCount), Default: 1000, Help: "Requests that wait for a connection."},
	{Name: "retries", Type: integerType(1, maxHTTPCount), Default: 1000, Help: "Requests being retried or hedged."},
}

var retryKeys = keyList{
	{Name: "attempts", Type: integerType(1, 10), Default: 3, Help: "How often a request is tried at most, hedges aside."},
	{Name: "when", Type: listOf(textOrDigitsType.matching("^(error|timeout|[45][0-9]{2})$")), Default: []any{"error", 502, 503, 504}, Help: "error, timeout, or a status from 400 to 599."},
	{Name: "backoff", Type: durationType(0, time.Minute), Default: "25ms", Help: "The pause is random up to this, and doubles."},
	{Name: "budget", Type: percentType(0, 100), Default: 20, Help: "The percentage of requests that may be retried or hedged."},
	{Name: "floor", Type: integerType(0, maxHTTPCount), Default: 20, Help: "Retries in ten seconds beyond that share."},
	{Name: "buffer", Type: sizeType(0, 64<<20), Default: "64KiB", Help: "How much of a body is kept to be sent again."},
}

var stickyKeys = keyList{
	{Name: "cookie", Type: textType, Help: "The name of the cookie that fwd sets."},
	{Name: "app_cookie", Type: textType, Help: "Or the name of the application's own cookie, in which fwd notes the backend that set it."},
	{Name: "secret_file", Type: listOf(textType), Help: "At least 32 bytes, the same on all nodes. Of a list, the first signs."},
	{Name: "ttl", Type: durationType(time.Second, 400*24*time.Hour), Help: "The cookie's lifetime. The default is the browser's session."},
	{Name: "header", Type: textType, Help: "Hash this field's value instead."},
	{Name: "hash", Type: enumType(HashPath, HashPathAndQuery), Help: "Hash this part of the request instead."},
	{Name: "max_load", Type: percentType(100, 10_000), Help: "A hashed request passes over a backend that has this percentage of its share of the open requests."},
}

const minDeviations, maxDeviations = 0.1, 10

var successRateKeys = keyList{
	{Name: "interval", Type: durationType(time.Second, 10*time.Minute), Default: "10s", Help: "How often backends are compared."},
	{Name: "min_requests", Type: integerType(1, maxHTTPCount), Default: 100, Help: "Requests in an interval for a backend to count."},
	{Name: "min_backends", Type: integerType(2, MaxBackends), Default: 5, Help: "Backends that must count."},
	{Name: "deviations", Type: valueType{}, Default: 1.9, Help: "How far below the mean a backend must be."},
}

// httpPool reads a pool's http. Without that key it gives the defaults.
func (d *decoder) httpPool(pool section, passive *Passive) *HTTPPool {
	s := pool.get("http").section()
	breakers := s.get("breakers").section()
	p := &HTTPPool{
		Upstream: Upstream{
			HTTP2:          s.get("protocol").choice() == "http2",
			ConnectTimeout: s.get("connect_timeout").duration(),
			IdleTimeout:    s.get("idle_timeout").duration(),
			MaxAge:         s.get("max_age").duration(),
			MaxConnections: s.get("max_connections").integer(),
			MaxStreams:     s.get("max_streams").integer(),
		},
		Breakers: Breakers{
			Active:  breakers.get("active").integer(),
			Pending: breakers.get("pending").integer(),
			Retries: breakers.get("retries").integer(),
		},
		Hedge:  hedge(s.get("hedge")),
		Sticky: d.sticky(s.get("sticky")),
		Mirror: mirror(s.get("mirror")),
	}
	if tls, on := s.get("tls").optionalSection(); on {
		p.Upstream.TLS, p.Upstream.RequireCloseNotify = d.clientTLSSettings(tls), tls.get("require_close_notify").boolean()
	}
	for _, status := range s.get("failure_statuses").orDefault().list() {
		p.FailureStatuses = append(p.FailureStatuses, status.integerOr(0))
	}
	p.Retries = retries(s.get("retries").section(), p.Hedge != nil)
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
		Attempts:      s.get("attempts").integer(),
		Backoff:       s.get("backoff").duration(),
		BudgetPercent: s.get("budget").integer(),
		Floor:         s.get("floor").integer(),
		Buffer:        int(s.get("buffer").size()),
	}
	if r.Attempts == 1 {
		s.forbid("with attempts: 1", "when", "backoff")
		if !hedges {
			s.forbid("with attempts: 1 and no hedge", "budget", "floor")
		}
	}
	const form = "error, timeout or a status from 400 to 599"
	for _, item := range s.get("when").orDefault().nonEmptyList("cause") {
		text, ok := item.scalar(form)
		switch status, _ := strconv.Atoi(text); {
		case text == "error":
			r.OnError = true
		case text == "timeout":
			r.OnTimeout = true
		case 400 <= status && status <= 599:
			r.OnStatus = append(r.OnStatus, status)
		case ok:
			item.invalid("is no cause for a retry", "write "+form)
		}
	}
	return r
}

func hedge(f field) *Hedge {
	text, ok := f.scalar("p95, or a delay such as 50ms")
	switch {
	case !ok:
		return nil
	case strings.EqualFold(text, "p95"):
		return &Hedge{}
	case text[0] < '0' || text[0] > '9':
		f.invalid("is not a delay", "write p95, or a duration such as 50ms")
		return nil
	}
	return &Hedge{Delay: f.duration()}
}

func (d *decoder) sticky(f field) *Sticky {
	s := f.section()
	switch by := s.exactlyOne("cookie", "app_cookie", "header", "hash"); by.key {
	case "header", "hash":
		s.forbid("with "+by.key, "secret_file", "ttl")
		return &Sticky{Header: headerName(s.get("header")), Hash: s.get("hash").choice(), MaxLoad: s.get("max_load").integer()}
	case "cookie", "app_cookie":
		s.forbid("with "+by.key, "max_load")
		name, ok := by.scalar("the name of a cookie")
		if ok && (&http.Cookie{Name: name}).Valid() != nil {
			by.invalid("is not the name of a cookie", "use letters, digits, _ and -")
		}
		if by.key == "app_cookie" {
			s.forbid("with app_cookie, whose lifetime the application sets", "ttl")
			return &Sticky{AppCookie: name, Secrets: d.secrets(s)}
		}
		return &Sticky{Cookie: name, Secrets: d.secrets(s), TTL: s.get("ttl").duration()}
	}
	return nil
}

// secrets reads the cookie's signing keys. It never quotes one, since errors end up in logs.
func (d *decoder) secrets(s section) (secrets [][]byte) {
	const remedy = "make one with: openssl rand -hex 32"
	for _, item := range s.requireHere("secret_file", "add the path of a secret that all nodes share, and "+remedy).nonEmptyList("file") {
		path, data := d.fileContent(item, MaxFileSize)
		secret := bytes.TrimSpace(data)
		if data != nil && len(secret) < minSecretLength {
			d.addf(item.line, "secret_file %s holds fewer than %d bytes; %s", quote(path), minSecretLength, remedy)
		}
		secrets = append(secrets, secret)
	}
	return secrets
}

func successRate(f field) *SuccessRate {
	s, on := f.optionalSection()
	if !on {
		return nil
	}
	r := &SuccessRate{
		Interval:    s.get("interval").duration(),
		MinRequests: s.get("min_requests").integer(),
		MinBackends: s.get("min_backends").integer(),
	}
	form := fmt.Sprintf("a number from %v to %v", minDeviations, maxDeviations)
	if text, ok := s.get("deviations").orDefault().scalar(form); ok {
		var err error
		r.Deviations, err = strconv.ParseFloat(text, 64)
		inRange := minDeviations <= r.Deviations && r.Deviations <= maxDeviations // false for NaN
		if err != nil || !inRange {
			s.get("deviations").invalid("is not "+form, "write one such as 1.9")
		}
	}
	return r
}
