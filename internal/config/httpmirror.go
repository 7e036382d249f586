package config

import (
	"maps"
	"slices"
	"time"
)

// Mirror sends copies of some of a pool's requests to another pool.
type Mirror struct {
	Pool      string
	Share     int // percent
	Timeout   time.Duration
	MaxActive int
	MaxBody   int `diff:"max_body_size"`
}

var mirrorKeys = keyList{
	{Name: "pool", Type: textOrDigitsType, Help: "Gets the copies. No service may use it.",
		Required: "name the pool that gets the copies"},
	{Name: "share", Type: percentType(1, 100), Default: 100, Help: "The percentage of requests that are copied."},
	{Name: "timeout", Type: durationType(time.Millisecond, time.Hour), Default: "5s", Help: "For the client's body to arrive, and again for the mirror's whole answer."},
	{Name: "max_active", Type: integerType(1, 10_000), Default: 100, Help: "Copies under way. Further requests are not copied."},
	{Name: "max_body_size", Type: sizeType(0, 64<<20), Default: "64KiB", Help: "A request with a larger body is not copied."},
}

func mirror(f field) *Mirror {
	if !f.isSet() {
		return nil
	}
	s := f.section()
	m := &Mirror{
		Share: s.get("share").integer(), Timeout: s.get("timeout").duration(),
		MaxActive: s.get("max_active").integer(), MaxBody: int(s.get("max_body_size").size()),
	}
	m.Pool, _ = s.require("pool").scalar("the name of a pool")
	return m
}

// checkMirrors follows the checks of the services, and passes their use of a pool on to its mirror.
// Copies must not use up the limits of real requests or eject their backends, so they get a pool to themselves.
func (d *decoder) checkMirrors(pools []*draftPool, byName map[string]*draftPool) {
	sources := map[*draftPool][]*draftPool{}
	for _, p := range pools {
		m := p.http.Mirror
		if m == nil || m.Pool == "" {
			continue
		}
		name := p.section.get("http").get("mirror").get("pool")
		switch to := byName[m.Pool]; {
		case to == nil:
			remedy := "define it under pools"
			if guess := closestMatch(m.Pool, slices.Sorted(maps.Keys(byName))); guess != "" {
				remedy = "did you mean " + quote(guess) + "?"
			}
			name.invalid("is unknown", remedy)
		case to.usage.used():
			name.invalid("serves clients, whom the copies could slow or fail", "give the mirror a pool of its own, which may list the same backends")
		case to.http.Mirror != nil:
			name.invalid("has a mirror itself, and copies are not copied again", "remove one of the two")
		case p.HTTP != nil:
			sources[to] = append(sources[to], p)
		}
	}
	for to, from := range sources {
		for _, p := range from {
			for _, s := range p.rules.proxyServices {
				if s.Mode == ModeHTTP {
					to.useForProxy(s)
				}
			}
		}
	}
}
