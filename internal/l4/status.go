package l4

import (
	"iter"
	"slices"
	"time"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/workerio"
	"example.com/fwd/internal/xdp/nic"
)

// CounterNames lists the keys that a status's Drops and Events can have: the
// workers' own, and the reasons that the interfaces add.
func CounterNames() (drops, events []string) {
	names := dataplane.CounterNames()
	return append(names.Drops, nic.DropNames()...), names.Events
}

func (t *tier) Workers() int                 { return len(t.nics.CPUs) }
func (t *tier) WorkerSilence() time.Duration { return t.engine.Silence() }

func (t *tier) drops() map[string]uint64 {
	drops := t.tables.Counts().Drops()
	t.nics.AddDrops(drops)
	return drops
}

func (t *tier) FillStatus(status *admin.Status) {
	current := t.plan.Load()
	status.Flows = admin.FlowTableStats{Tracked: t.tables.Flows.Len(), Capacity: t.tables.Flows.Cap()}
	status.Services = t.planner.Services()
	status.Pools = t.pools.Status(func(id uint32, backend *admin.Backend) { t.planner.FillBackendStatus(current, id, backend) })
	status.Drops, status.Events = t.drops(), t.tables.Counts().Events()
	if t.nics.Cache != nil {
		status.Flows.OffloadEntries = t.nics.Cache.Len()
	}
	if status.Fleet != nil {
		status.Fleet.ReplicaFlows = t.tables.Counts().Replicas()
	}
	report := t.nics.Status()
	status.Interfaces = slices.Clone(report.Interfaces)
	for i := range status.Interfaces {
		status.Interfaces[i].Up = current.Snapshot.Routes.Links[i].Up // as the workers know it
	}
	for i, w := range t.engine.Workers() {
		status.Workers = append(status.Workers, admin.Worker{
			CPU: t.nics.CPUs[i], Queues: append([]int{}, report.Queues[i]...),
			ThreadID: w.ThreadID, ReceivedFrames: w.Received, SentFrames: w.Sent, Buffers: admin.Buffers(w.Frames),
		})
	}
}

func (t *tier) Listeners() iter.Seq[plan.Tally] { return t.planner.Tallies() }

func (t *tier) Backends(pools map[string]bool) iter.Seq2[*pool.Member, workerio.Traffic] {
	return t.planner.BackendTallies(t.plan.Load(), pools)
}
