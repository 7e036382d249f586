package verdict

import (
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
)

// poolUse is a pool as some listeners see it.
type poolUse struct {
	pool    string
	family  family // of the backends that they can use
	packets bool   // the workers send to it, by the main routing table
}

// level says whether a pool is worth sending traffic to. Higher is better.
type level uint8

const (
	dead      level = iota
	unchecked       // its backends take flows, but none has passed a check yet
	live
)

type rating struct {
	level   level
	faults  fleet.Faults
	reasons []admin.Reason // one is a failure unless the level is live
}

func (j *judge) rate(use poolUse) rating {
	r, known := j.ratings[use]
	if !known {
		r = j.ratePool(use)
	}
	if !known && r.reasons != nil {
		j.ratings[use] = r
	}
	return r
}

func (f *Facts) ratePool(use poolUse) (r rating) {
	pool, routes := f.Pools[use.pool], f.Packets.Unrouted[use.pool]
	group, unrouted, kind := pool.Tunnel, routes.IPv4+routes.IPv6, ""
	switch use.family {
	case ipv4:
		group, unrouted, kind = pool.IPv4, routes.IPv4, " for IPv4"
	case ipv6:
		group, unrouted, kind = pool.IPv6, routes.IPv6, " for IPv6"
	}
	if !use.packets {
		unrouted = 0
	}
	name := use.pool
	const see = "see `fwd status %[1]s`"
	add := func(reason admin.Reason) { r.reasons = append(r.reasons, reason) }
	awaitsCheck := func() admin.Reason {
		return admin.Failure("unchecked", "pool %s awaits its first health check%s; if that lasts, "+see, name, kind)
	}
	switch {
	case group.Members == 0:
		add(admin.Failure("no_backend", "pool %s has no backend%s; add one, or check its DNS names", name, kind))
	case group.Serving == 0 && group.Awaited > 0:
		r.level = unchecked
		add(awaitsCheck())
	case group.Serving == 0:
		add(admin.Failure("no_backend", "pool %s has no backend that takes new flows%s; "+see, name, kind))
	case unrouted >= group.Serving:
		add(admin.Failure("no_route", "the host has no route to any backend of pool %s%s; check the links and `ip route`", name, kind))
	case group.Panic:
		r.level = live
		add(admin.Weakness("panic", "pool %s is in panic%s: too few backends are healthy, so health is ignored; "+see, name, kind))
	case group.Passing > 0:
		r.level = live
		if group.Down > 0 {
			add(admin.Weakness("backends_down", "pool %s has %d of %d backends down%s; "+see, name, group.Down, group.Members, kind))
		}
	case group.Unchecked > 0:
		r.level = unchecked
		add(awaitsCheck())
	default: // the fleet overrules this node, which probably cannot reach them
		add(admin.Failure("no_backend", "pool %s has no backend that passes this node's own checks%s; "+see, name, kind))
	}
	r.faults = faultsOf(use, pool, group, r.level)
	if r.level != dead && unrouted > 0 {
		add(admin.Weakness("no_route", "the host has no route to %d of the backends of pool %s%s; check the links and `ip route`", unrouted, name, kind))
	}
	if pool.Unresolved > 0 {
		add(admin.Weakness("unresolved", "pool %s cannot resolve %d of its names; "+see, name, pool.Unresolved))
	}
	if pool.Held > 0 {
		add(admin.Weakness("held", "pool %s has failed over, and %d of its backends could serve again; when that is safe, run `fwd enable %[1]s BACKEND`", name, pool.Held))
	}
	if pool.Incomplete {
		add(admin.Weakness("backends_left_out", "pool %s has backends for which there is no room; remove some, or wait for drains to end", name))
	}
	return r
}
