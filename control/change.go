package control

import (
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/l7"
	"example.com/fwd/internal/ops/footprint"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/memory"
)

// A configuration comes from the file, from the history or from etcd. Beside the loop it is
// parsed and prepared, which may refuse it. The loop then commits it, which cannot fail.

// change is a configuration with all that it needs acquired.
type change struct {
	cfg       *config.Config
	footprint footprint.Estimate
	http      *l7.Change
	access    acl.Change
	pools     *pool.Change
}

// prepare changes nothing that traffic could notice. What cannot be undone comes after all
// that may refuse.
func (b *balancer) prepare(cfg *config.Config) (c *change, err error) {
	c = &change{cfg: cfg, footprint: footprint.Of(cfg)}
	if err := c.footprint.Check(b.footprint); err != nil {
		return nil, err
	}
	memory.BoundGarbage(c.footprint.OutsideHeap())
	c.http, err = b.HTTP.Prepare(cfg)
	if err != nil {
		return nil, err
	}
	if err := b.Packets.Prepare(cfg); err != nil {
		c.discard()
		return nil, err
	}
	c.access, c.pools = b.Access.Prepare(cfg.Access), b.Pools.Prepare(cfg.Pools)
	c.pools.HostRefusal = b.Packets.HostRefusal(cfg)
	return c, nil
}

// tryPrepare returns the error that prepare would, and the memory that cfg would take.
func (b *balancer) tryPrepare(cfg *config.Config) (*admin.Memory, error) {
	estimate := footprint.Of(cfg)
	err := estimate.Check(b.footprint)
	if err == nil {
		err = b.HTTP.DryRun(cfg)
	}
	if err == nil {
		err = b.Packets.CheckConfig(cfg)
	}
	return estimate.Report(b.footprint), err
}

func (c *change) discard() { c.http.Discard() }

// commit passes a change to every component. It takes effect at the next reconcile.
func (b *balancer) commit(c *change) {
	cfg := c.cfg
	b.cfg, b.configState.File, b.configState.AppliedAt = cfg, b.options.File, time.Now()
	b.footprint = c.footprint
	b.HTTP.Commit(c.http)
	b.Access.Commit(c.access)
	b.lingerers.SetAccess(&handover.Access{Rules: acl.Portable(cfg.Access), Services: l7.ServicesByAddress(cfg)})
	b.storeEdits(cfg)
	b.Pools.Commit(c.pools)
	b.Packets.Configure(cfg)
	b.Fleet.Configure(cfg)
	b.Etcd.Configure(cfg)
}

// apply prepares a configuration and has the loop commit it. note runs in the same turn of
// the loop, with the reason if the configuration was refused.
func (b *balancer) apply(cfg *config.Config, note func(refusal error)) error {
	c, err := b.prepare(cfg)
	if err != nil {
		return b.refuse(err, note)
	}
	err = b.Queue.Do(func() error {
		b.commit(c)
		note(nil)
		b.Update()
		return nil
	})
	if err != nil {
		c.discard()
	}
	return err
}

// refuse has the loop note why a change was refused, and returns that. If fwd is stopping or
// has handed over, it returns that instead, so that the caller turns to the next process.
func (b *balancer) refuse(cause error, note func(refusal error)) error {
	return b.Queue.Do(func() error {
		note(cause)
		b.Judge()
		return cause
	})
}

// awaitHost waits until the host has the committed configuration's addresses. It returns the
// state then, and why the host is not as the configuration needs it.
func (b *balancer) awaitHost() (state admin.ConfigState, hostErr error) {
	b.Packets.AwaitAddresses()
	_ = b.Queue.Do(func() error { // a stop makes the answer moot
		b.Update()
		state, hostErr = b.configState, b.reconcileErr
		return nil
	})
	return state, hostErr
}

// beginChange locks changing, unless fwd is stopping or has handed over.
func (b *balancer) beginChange() error {
	b.changing.Lock()
	err := b.Queue.Ping()
	if err != nil {
		b.changing.Unlock()
	}
	return err
}
