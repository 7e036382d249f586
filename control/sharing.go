package control

import (
	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/fleet"
	"example.com/fwd/internal/flowshare"
)

// The names of fleet.listen's sockets for a successor.
const (
	fleetTCPFile = "fleet_tcp"
	fleetUDPFile = "fleet_udp"
)

// prepareFleet does what may fail, and what must come before flows are restored.
func (b *balancer) prepareFleet(cfg *config.Config) (err error) {
	if cfg.Fleet == nil || !cfg.Fleet.ShareHealth {
		b.pools.Heed(nil) // a predecessor may have left its peers' votes
	}
	if cfg.Fleet == nil {
		return nil
	}
	o := &b.fleetOptions
	if o.Port, err = fleet.Listen(cfg.Fleet.Listen, b.predecessor.Take(fleetTCPFile), b.predecessor.Take(fleetUDPFile)); err != nil {
		return err
	}
	b.onStop(o.Port.Close)
	b.bequests[fleetTCPFile], b.bequests[fleetUDPFile] = o.Port.TCP, o.Port.UDP
	if cfg.Fleet.ShareFlows && b.tables != nil {
		b.tables.Share(b.predecessor == nil)
		if o.Feed, err = flowshare.NewFeed(b.engine, b.tables.Flows.Cap()); err == nil {
			b.onStop(o.Feed.Close)
		}
	}
	return err
}

func (b *balancer) joinFleet() (err error) {
	if b.cfg.Fleet == nil {
		return nil
	}
	o := b.fleetOptions
	o.Version, o.Log, o.Pools, o.Limits, o.Learn = b.Version, b.Log, b.pools, b.access.Policy, commands{b}.learn
	if o.Upgraded, o.CaughtUp = b.predecessor != nil, func() {}; !o.Upgraded {
		o.CaughtUp = b.holds.add("catching up with the fleet")
	}
	if b.fleet, err = fleet.Start(b.cfg, o); err == nil {
		b.onStop(func() { b.fleet.Close(!b.guest) })
	}
	return err
}

// learn runs on the control goroutine, so that no plan drops a listener, a
// backend or an SNAT address while a copy is on its way to it.
func (c commands) learn(notices []dataplane.Notice) (refused dataplane.Refusals, err error) {
	err = c.do(func() error {
		placed := flowshare.Place(notices, c.plan.Load(), c.pools)
		defer placed.Release()
		if placed.NeedsPlan {
			c.update()
		}
		refused.Unplaced = uint64(placed.Unplaced)
		return c.engine.Learn(placed.Notices, &refused)
	})
	return refused, err
}

func (b *balancer) fleetStatus() *admin.Fleet {
	status := b.fleet.Status()
	if status != nil && b.tables != nil {
		status.Copies = b.tables.Copies()
	}
	return status
}
