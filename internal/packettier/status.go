package packettier

import (
	"slices"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/fib"
)

// CounterNames lists the keys that a status's Drops and Events can have: the
// workers' own, and the reasons that the interfaces add.
func CounterNames() (drops, events []string) {
	names := dataplane.CounterNames()
	return append(names.Drops, "rx_ring_full", "rx_failed", "queue_unserved"), names.Events
}

func (t *tier) Workers() int        { return len(t.nics.Workers) }
func (t *tier) CheckWorkers() error { return t.engine.Check() }

func (t *tier) Connected() bool {
	return slices.ContainsFunc(t.network.Table().Links, func(l fib.Link) bool { return l.Up })
}

func (t *tier) Describe(status *admin.Status) {
	current := t.plan.Load()
	status.Flows = admin.Flows{Tracked: t.tables.Flows.Len(), Capacity: t.tables.Flows.Cap()}
	status.Services = t.planner.Services()
	status.Pools = t.pools.Status(func(id uint32, backend *admin.Backend) { t.planner.Describe(current, id, backend) })
	status.Drops, status.Events = t.tables.Counts().Drops(), t.tables.Counts().Events()
	t.nics.Drops(status.Drops)
	if t.nics.Cache != nil {
		status.Flows.OffloadEntries = t.nics.Cache.Len()
	}
	if status.Fleet != nil {
		status.Fleet.CopiedFlows = t.tables.Counts().Copies()
	}
	for _, link := range current.Snapshot.Routes.Links {
		port := t.nics.Ports[link.Port]
		status.Interfaces = append(status.Interfaces, admin.Interface{Name: link.Name, Up: link.Up, Queues: port.Queues, Mode: t.nics.Mode(port), Offload: port.Offloads()})
	}
	for i, w := range t.engine.Workers() {
		status.Workers = append(status.Workers, admin.Worker{
			CPU: t.nics.Workers[i].CPU, Queues: t.nics.Workers[i].Queues,
			ThreadID: w.ThreadID, ReceivedFrames: w.Received, SentFrames: w.Sent, Buffers: admin.Buffers(w.Frames),
		})
	}
}
