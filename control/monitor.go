package control

import (
	"cmp"
	"time"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/metrics"
	"example.com/fwd/internal/monitor"
)

// monitorFile names admin.listen's socket for a successor.
const monitorFile = "monitor"

// kernelDrops are the reasons that the interfaces add to the workers' own.
var kernelDrops = []string{"rx_ring_full", "rx_failed", "queue_unserved"}

// openMonitor binds admin.listen. It hands the monitor two functions that only
// read, so that no request there can reach anything else.
func (b *balancer) openMonitor(cfg *config.Config) (err error) {
	drops, events := dataplane.CounterNames()
	b.monitor, err = monitor.Open(monitor.Options{
		Listen: cfg.Admin.Listen, Inherited: b.predecessor.Take(monitorFile), Log: b.Log,
		Status:  commands{b}.Status,
		Ping:    func() error { return commands{b}.do(func() error { return nil }) },
		Metrics: metrics.New(append(drops, kernelDrops...), events),
	})
	if err != nil {
		return err
	}
	if cfg.Admin.Listen.IsValid() {
		b.bequests[monitorFile] = b.monitor
	}
	b.admin.Rest = b.monitor.Private()
	b.onStop(b.monitor.Close)
	return nil
}

// complete adds to a status what no part of the balancer knows alone.
func (b *balancer) complete(status *admin.Status) {
	status.At = time.Now()
	if err := cmp.Or(b.trouble, status.CanServe()); err != nil {
		status.NotReady = err.Error()
	}
	b.describeStanding(status)
	status.Etcd = b.etcd.status()
	status.DivideShares()
}
