package importer

import (
	"cmp"
	"math"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/fwd/internal/config"
)

// scope is a block and those around it, which give it defaults. The innermost is first.
type scope []*statement

func (levels scope) within(s *statement) scope { return append(scope{s}, levels...) }

func (levels scope) get(keywords ...string) (found *statement) {
	for _, level := range levels {
		found = cmp.Or(found, level.get(keywords...))
	}
	return found
}

// checkOf makes one check of all that a real server has, as far as one can stand for them.
func (k *keepalived) checkOf(server scope) *check {
	var checks []*check
	var substitute *check
	for _, s := range server[0].all("HTTP_GET", "SSL_GET", "TCP_CHECK", "SMTP_CHECK", "DNS_CHECK", "UDP_CHECK", "PING_CHECK", "MISC_CHECK", "BFD_CHECK", "FILE_CHECK") {
		levels := server.within(s)
		// An SMTP_CHECK may list hosts, and is then one check for each.
		targets := s.all("host")
		if targets == nil {
			targets = []*statement{nil}
		}
		for _, target := range targets {
			c, cause := k.check(levels.within(target), s, server[0])
			if cause == "" {
				checks = append(checks, c)
				continue
			}
			k.note(s.at, "%s is left out: %s", s.keyword, cause)
			substitute = cmp.Or(substitute, standIn(s.at, c.timing))
			defer func() { s.block = nil }() // its settings need no notes of their own
		}
	}
	if checks == nil {
		if substitute != nil {
			k.note(substitute.at, standInNote)
		}
		return substitute
	}
	kept := checks[max(0, slices.IndexFunc(checks, func(c *check) bool { return !c.onlyConnects() }))]
	for _, c := range checks {
		if c.question() == kept.question() && (c.ports == nil) == (kept.ports == nil) {
			kept.ports = slices.Compact(slices.Sorted(slices.Values(slices.Concat(kept.ports, c.ports))))
			if c.timing != kept.timing {
				k.note(c.at, "the check takes the timing of the one at %s", kept.at)
			}
		}
	}
	for _, c := range checks {
		overTCP := kept.kind != config.HealthUDP && kept.kind != config.HealthDNS
		covered := slices.Equal(c.ports, kept.ports) || c.ports != nil && slices.Contains(kept.ports, c.ports[0])
		if !covered || c.question() != kept.question() && (!c.onlyConnects() || !overTCP) {
			k.note(c.at, "the check is left out: a pool has one kind of check, and the one at %s stays", kept.at)
		}
	}
	return kept
}

func (c *check) onlyConnects() bool { return c.kind == config.HealthTCP && c.request == nil }

// check translates one checker. If it has no equivalent, cause says why, and only the timing is of use.
func (k *keepalived) check(levels scope, s, server *statement) (c *check, cause string) {
	c = &check{at: s.at, kind: config.HealthTCP, timing: k.timing(levels, s.keyword)}
	port, _ := strconv.ParseUint(server.arg(1), 10, 16)
	if given, ok := k.integer(levels[:2].get("connect_port"), 1, math.MaxUint16); ok {
		port = uint64(given)
	}
	if port != 0 {
		c.ports = []uint16{uint16(port)}
	}
	if other := levels[:2].get("connect_ip"); other != nil {
		own, _ := netip.ParseAddr(server.arg(0))
		if addr, _ := netip.ParseAddr(other.arg(0)); addr != own {
			return c, "fwd checks a backend's own address, and not a connect_ip"
		}
	}
	switch s.keyword {
	case "HTTP_GET", "SSL_GET":
		return c, k.httpCheck(c, levels, s)
	case "SMTP_CHECK":
		c.set(s.at, "expect", `"220"`)
		k.note(s.at, "SMTP_CHECK only awaits the greeting, and sends no HELO")
	case "DNS_CHECK":
		c.kind = config.HealthDNS
		c.set(s.at, "query", yamlText(cmp.Or(s.get("name").arg(0), ".")))
		c.set(s.at, "query_type", yamlText(cmp.Or(s.get("type").arg(0), "SOA")))
	case "UDP_CHECK":
		k.udpCheck(c, s)
	case "MISC_CHECK":
		return c, noScripts
	case "PING_CHECK":
		return c, "fwd sends no pings"
	case "BFD_CHECK", "FILE_CHECK":
		return c, "fwd asks the backend itself; `fwd drain` and `fwd pool weight` take orders from outside"
	}
	return c, ""
}

// timing applies keepalived's defaults, which depend on the kind of checker.
func (k *keepalived) timing(levels scope, kind string) timing {
	t := timing{
		interval: k.seconds(levels.get("delay_loop"), time.Minute), timeout: k.seconds(levels.get("connect_timeout", "misc_timeout"), 5*time.Second),
		retries: 1, retryDelay: time.Second, startsDown: levels.get("alpha").isOn(),
	}
	keywords := []string{"retry"}
	switch kind {
	case "HTTP_GET", "SSL_GET":
		t.retryDelay, keywords = 3*time.Second, append(keywords, "nb_get_retry")
	case "DNS_CHECK":
		t.retries, t.retryDelay = 3, t.interval
	case "MISC_CHECK":
		t.retries = 0
	}
	t.retryDelay = k.seconds(levels.get("delay_before_retry"), t.retryDelay)
	const mostRetries = 999
	for i, level := range slices.Backward(levels) {
		least, retry := 1, level.get("retry")
		if i < len(levels)-2 { // keepalived takes 0 and the old keyword only within a checker
			least, retry = 0, level.get(keywords...)
		}
		if n, ok := k.integer(retry, least, math.MaxUint32); ok {
			t.retries = min(n, mostRetries)
			if n > mostRetries {
				k.note(retry.at, "%s is changed to %d, which is fwd's limit", retry.keyword, mostRetries)
			}
		}
	}
	return t
}

// seconds reads a time, and fits it to the range of a check's times.
func (k *keepalived) seconds(s *statement, fallback time.Duration) time.Duration {
	if s == nil {
		return fallback
	}
	given, err := time.ParseDuration(s.arg(0) + "s")
	if err != nil || given < 0 || given == 0 && s.keyword != "delay_before_retry" {
		k.ignore(s)
		return fallback
	}
	fitted := min(max(given, 10*time.Millisecond), time.Hour)
	if fitted != given {
		k.note(s.at, "%s is changed to %s, which is fwd's limit", s.keyword, duration(fitted))
	}
	return fitted
}

func (k *keepalived) httpCheck(c *check, levels scope, s *statement) (cause string) {
	urls := slices.DeleteFunc(s.all("url"), func(url *statement) bool { return url.get("path") == nil })
	if len(urls) == 0 {
		return "it has no url with a path"
	}
	url := urls[0]
	for _, other := range urls[1:] {
		k.note(other.at, "the url is left out: a check requests one page, and the first stays")
		other.block = nil
	}
	c.kind = config.HealthHTTP
	c.set(url.at, "path", yamlText(url.get("path").arg(0)))
	host := levels.within(url).get("virtualhost")
	if host != nil {
		c.set(host.at, "host", yamlText(host.arg(0)))
	}
	var codes []string
	for _, status := range url.all("status_code") {
		for _, code := range status.args {
			codes = append(codes, yamlText(code))
		}
	}
	c.set(url.at, "expect_status", "["+cmp.Or(strings.Join(codes, ", "), `"200-299"`)+"]")
	k.bodyPattern(c, url)
	if version := s.get("http_protocol"); version != nil && version.arg(0) != "1.1" {
		k.note(version.at, "http_protocol is changed to 1.1")
	}
	// fwd does these anyway.
	s.get("fast_recovery")
	scope{url, s}.get("tls_compliant")
	if s.keyword == "SSL_GET" {
		k.useTLS(c, s, host)
	}
	return ""
}

func (k *keepalived) useTLS(c *check, s, host *statement) {
	c.kind = config.HealthHTTPS
	c.set(s.at, "skip_verify", "true")
	if name := s.get("sni_name"); name != nil {
		c.set(name.at, "sni", yamlText(name.arg(0)))
	}
	if !s.get("enable_sni").isOn() && host != nil {
		k.note(s.at, "the check acts as with enable_sni: it sends the virtualhost as the server's name")
	}
	if cert, key := k.ssl.get("certificate"), k.ssl.get("key"); cert != nil {
		// keepalived opens them from the root directory.
		c.set(cert.at, "cert_file", yamlText(filepath.Join("/", cert.arg(0))))
		c.set(cmp.Or(key, cert).at, "key_file", yamlText(filepath.Join("/", cmp.Or(key, cert).arg(0))))
	}
}

// patternEnd finds each $, and the escapes and classes within which a $ is only a character.
var patternEnd = regexp.MustCompile(`\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|\$`)

func (k *keepalived) bodyPattern(c *check, url *statement) {
	regex := url.get("regex")
	if regex == nil {
		return
	}
	if url.get("regex_no_match") != nil {
		k.note(regex.at, "the regex is left out: regex_no_match has no equivalent, so a page that has the text passes")
		return
	}
	pattern, flags, endOnly := regex.unescaped(), "", false
	for _, options := range url.all("regex_options") {
		for _, option := range options.args {
			flag, known := map[string]string{"caseless": "i", "dotall": "s", "multiline": "m", "ungreedy": "U", "dollar_endonly": "", "utf": ""}[option]
			flags, endOnly = flags+flag, endOnly || option == "dollar_endonly" || option == "multiline"
			if !known {
				k.note(options.at, "regex option %s has no equivalent", quote(option))
			}
		}
	}
	pattern = patternEnd.ReplaceAllStringFunc(pattern, func(text string) string {
		if text == "$" && !endOnly { // PCRE's also matches before a last line break
			return `\n?$`
		}
		return text
	})
	if flags != "" {
		pattern = "(?" + flags + ")" + pattern
	}
	c.set(regex.at, "expect_body", yamlText(pattern))
}

// hexDigits pairs the digits as keepalived does: one that is left at the end of a word is a byte of its own.
func hexDigits(words []string) string {
	var digits strings.Builder
	for _, word := range words {
		even := len(word) &^ 1
		digits.WriteString(word[:even])
		if even < len(word) {
			digits.WriteString("0" + word[even:])
		}
	}
	return digits.String()
}

func (k *keepalived) udpCheck(c *check, s *statement) {
	c.kind = config.HealthUDP
	if payload := s.get("payload"); payload != nil {
		c.set(payload.at, "send_hex", yamlText(hexDigits(payload.args)))
	} else {
		c.set(s.at, "send_hex", `"00"`)
		k.note(s.at, "UDP_CHECK sends one zero byte, and not random ones")
	}
	reply := s.get("require_reply")
	if reply == nil {
		c.set(s.at, "expect_reply", "false")
		return
	}
	start, _, _ := strings.Cut(strings.ToLower(hexDigits(reply.args)), "x")
	if len(start) >= 2 {
		c.set(reply.at, "expect_hex", yamlText(start[:len(start)&^1]))
	}
	if reply.args != nil {
		k.note(reply.at, "require_reply is changed: its bytes before the first x, if it has one, may stand anywhere in the reply")
	}
}
