package importer

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/config"
)

// check is a server's health check in fwd's terms.
type check struct {
	at      config.Position
	kind    config.HealthType
	ports   []uint16   // none: the backend's own
	request []*setting // what is asked and expected
	timing  timing
	dropped bool
}

// setting is a key of health, with its value as YAML.
type setting struct {
	at         config.Position
	key, value string
	dropped    bool
}

type timing struct {
	interval, timeout, retryDelay time.Duration
	retries                       int
	startsDown                    bool
}

func (c *check) set(at config.Position, key, value string) {
	c.request = append(c.request, &setting{at: at, key: key, value: value})
}

// question is the same for checks that differ only in ports and timing.
func (c *check) question() string {
	text := string(c.kind)
	for _, s := range c.request {
		text += "\n" + s.key + ": " + s.value
	}
	return text
}

func (c *check) identity() string { return fmt.Sprint(c.question(), c.ports, c.timing) }

// forms returns the ways to write a backend's check: without a port, if that comes to the same, and with it.
func (s *service) forms(b *backend) []check {
	if b.check == nil {
		return nil
	}
	portless, own := *b.check, b.address.Port()
	portless.ports = nil
	if own == 0 {
		own = s.onlyPort()
	}
	if slices.Equal(b.check.ports, []uint16{own}) {
		return []check{portless, *b.check}
	}
	return []check{*b.check}
}

// setHealth gives the pool the check that most of its servers have, since fwd has one for all.
func (im *importer) setHealth(s *service) {
	counts, chosen := map[string]int{}, ""
	for _, b := range s.backends {
		for _, form := range s.forms(b) {
			id := form.identity()
			counts[id]++
			if counts[id] > counts[chosen] {
				s.health, chosen = &form, id
			}
		}
	}
	if s.health == nil {
		return
	}
	for _, b := range s.backends {
		switch {
		case b.sorry:
			b.unchecked = true // keepalived never checks it
		case !slices.ContainsFunc(s.forms(b), func(c check) bool { return c.identity() == chosen }):
			im.note(b.at, "a pool has one check for all its backends, so this server's is changed to the one at %s", s.health.at)
		}
	}
	if t := s.health.timing; t.retries > 0 && t.retryDelay != t.interval {
		retries := time.Duration(t.retries)
		im.note(s.health.at, "delay_before_retry has no equivalent: retries come at the interval, so a server is down %s after its first failure, and not %s", duration(retries*t.interval), duration(retries*t.retryDelay))
	}
	if slices.ContainsFunc(s.backends, func(b *backend) bool { return b.inhibit }) {
		s.poolKeys = append(s.poolKeys, "drain_timeout: "+duration(config.MaxTimeout))
		im.note(s.at, "inhibit_on_failure becomes the longest drain_timeout, for the whole pool: a failed server keeps its TCP connections while its host answers, but not its UDP flows or persistent clients")
	} else {
		im.note(im.whole, "without inhibit_on_failure, keepalived cuts off the connections of a server that it removes; fwd lets them go on for the pool's drain_timeout, unless that is 0")
	}
}

// standIn takes the place of a check that has no equivalent. It goes where the clients go, so it needs no port.
func standIn(at config.Position, t timing) *check {
	return &check{at: at, kind: config.HealthPath, timing: t}
}

const standInNote = "a path check of the service's own ports takes its place"

// duration writes 1m for 1m0s.
func duration(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}
