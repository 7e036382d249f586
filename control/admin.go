package control

import (
	"os"

	"example.com/fwd/internal/admin"
)

// commands is the balancer as the admin socket sees it.
type commands struct {
	*balancer
}

// do runs a request on the control goroutine.
func (c commands) do(request func() error) error {
	result := make(chan error, 1)
	select {
	case c.requests <- func() { result <- request() }:
		return <-result
	case <-c.stopped:
		return admin.ErrStopping
	}
}

func (c commands) Status() (status admin.Status, err error) {
	err = c.do(func() error {
		status = c.status()
		c.complete(&status)
		return nil
	})
	return status, err
}

func (c commands) Reload() (state admin.ConfigState, err error) {
	err = c.do(func() error {
		err := c.reload()
		state = c.applied
		return err
	})
	return state, err
}

func (c commands) Upgrade(binary string) (result admin.Upgrade, err error) {
	err = c.do(func() (err error) {
		result, err = c.upgrade(binary)
		return err
	})
	return result, err
}

func (c commands) Drain(pool, backend string) ([]admin.Backend, error) {
	return c.change(c.pools.Drain, pool, backend)
}

func (c commands) Enable(pool, backend string) ([]admin.Backend, error) {
	return c.change(c.pools.Enable, pool, backend)
}

// change returns once the workers act on the change, which holds even if it
// could not be saved.
func (c commands) change(apply func(pool, backend string) error, pool, backend string) ([]admin.Backend, error) {
	err := c.do(func() error {
		defer c.update()
		return apply(pool, backend)
	})
	if err != nil {
		return nil, err
	}
	return c.Backends(pool, backend)
}

func (c commands) Backends(pool, backend string) (members []admin.Backend, err error) {
	err = c.do(func() (err error) {
		members, err = c.pools.Members(pool, backend)
		return err
	})
	return members, err
}

func (b *balancer) status() admin.Status {
	status := admin.Status{Version: b.Version, PID: os.Getpid(), StartedAt: b.startedAt, Config: b.applied, Access: b.accessStatus()}
	if b.httpOnly() {
		status.Pools, status.Drops, status.Events = b.pools.Status(nil), map[string]uint64{}, map[string]uint64{}
	} else {
		b.describeDataplane(&status)
	}
	b.http.Describe(&status)
	status.Fleet = b.fleetStatus()
	return status
}

func (b *balancer) describeDataplane(status *admin.Status) {
	current := b.plan.Load()
	status.Flows = admin.Flows{Tracked: b.tables.Flows.Len(), Capacity: b.tables.Flows.Cap()}
	status.Services = b.planner.Services()
	status.Pools = b.pools.Status(func(id uint32, backend *admin.Backend) { b.planner.Describe(current, id, backend) })
	status.Drops, status.Events = b.tables.Drops(), b.tables.Events()
	if b.nics.Cache != nil {
		status.Flows.Offloaded = b.nics.Cache.Len()
	}
	b.nics.Drops(status.Drops)
	for _, link := range current.Snapshot.Routes.Links {
		port := b.nics.Ports[link.Port]
		status.Interfaces = append(status.Interfaces, admin.Interface{Name: link.Name, Up: link.Up, Queues: port.Queues, Mode: b.nics.Mode(port), Offload: port.Offloads()})
	}
	for i, w := range b.engine.Workers() {
		status.Workers = append(status.Workers, admin.Worker{
			CPU: b.nics.Workers[i].CPU, Queues: b.nics.Workers[i].Queues,
			ThreadID: w.ThreadID, Received: w.Received, Sent: w.Sent, Frames: admin.Frames(w.Frames),
		})
	}
}
