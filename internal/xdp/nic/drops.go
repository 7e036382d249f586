package nic

import (
	"strings"
	"sync"
	"time"

	"example.com/fwd/internal/xdp/steer"
	"example.com/fwd/internal/xdp/xsk"
)

// The reasons for which frames are lost outside the workers.
const (
	dropRingFull    = "rx_ring_full"
	dropRXFailed    = "rx_failed"
	dropNoBuffer    = "rx_no_buffer"
	dropUnserved    = "queue_unserved"
	dropStandby     = "standby_member"
	dropBypassed    = "bypassed_xdp"
	dropXDPTXFailed = "offload_tx_failed"
	dropNICMissed   = "nic_rx_missed"
	dropNICErrors   = "nic_rx_errors"
	dropNICTX       = "nic_tx_failed"
)

// DropNames lists the reasons that AddDrops adds.
func DropNames() []string {
	return []string{dropRingFull, dropRXFailed, dropNoBuffer, dropUnserved, dropStandby, dropBypassed, dropXDPTXFailed, dropNICMissed, dropNICErrors, dropNICTX}
}

var programDrops = map[string]steer.DropReason{
	dropUnserved: steer.Unserved, dropStandby: steer.Standby, dropBypassed: steer.Bypassed, dropXDPTXFailed: steer.TXFailed,
}

// dropCounters accumulates the kernel's counters, which disappear with their sockets
// and devices. It has its own lock, so that reading it never waits for a bind.
type dropCounters struct {
	mu     sync.Mutex        // guards the fields below; locked after Set.mu
	frames map[string]uint64 // by reason
	// unexplainedTX is the devices' transmit failures that no other drop reason counts.
	unexplainedTX uint64
}

func (c *dropCounters) add(reason string, frames uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.frames[reason] += frames
}

// counterDelta returns a counter's increase, allowing for a device reset that has
// cleared it.
func counterDelta(now, before uint64) uint64 {
	if now < before {
		return now
	}
	return now - before
}

// linkCounters are a device's own counters, which include the host's traffic.
type linkCounters struct {
	missed, errors, txFailed uint64
	xdpTXFailed              uint64 // only of a veth
	up                       bool
	carrierLosses            int
	// `ethtool -S` is slow on a card with many queues, so it is asked less often.
	ethtoolStats   map[string]uint64
	ethtoolStatsAt time.Time
}

func (k *kernel) linkCounters(d *device, before linkCounters) linkCounters {
	now, quirks := before, quirksByDriver[d.driver.Driver]
	if (quirks.overruns != "" || quirks.runts != "") && time.Since(now.ethtoolStatsAt) > time.Second {
		if stats, err := k.ethtool.Stats(d.Name); err == nil {
			now.ethtoolStats, now.ethtoolStatsAt = stats, time.Now()
		}
	}
	if d.Kind == "veth" && d.Stats.TxFailed != before.txFailed {
		stats, _ := k.ethtool.Stats(d.Name) // without them, the frames count as nic_tx_failed
		var failed uint64
		for name, count := range stats {
			if strings.HasSuffix(name, "_xdp_tx_errors") {
				failed += count
			}
		}
		now.xdpTXFailed = max(failed, before.xdpTXFailed)
	}
	now.errors, now.txFailed, now.up, now.carrierLosses = d.Stats.RxErrors, d.Stats.TxFailed, d.Up, d.CarrierLosses
	now.missed = max(d.Stats.RxMissed, now.ethtoolStats[quirks.overruns]) // some drivers give one count under both names
	if d.driver.Driver == "ena" {
		// ena reports missed frames only as rx_dropped. With other drivers, that
		// counter is mostly frames of unknown protocols.
		now.missed = d.Stats.RxDropped
	}
	if quirks.runts != "" {
		now.errors = counterDelta(now.ethtoolStats["rx_errors"], now.ethtoolStats[quirks.runts])
	}
	return now
}

func (s *Set) countDropsLocked() {
	s.countSocketDropsLocked()
	for _, d := range s.topology.devices {
		a := s.attachments[d.Index]
		if a == nil {
			continue
		}
		before := a.lastCounters
		a.lastCounters = s.kernel.linkCounters(d, before)
		s.drops.add(dropNICMissed, counterDelta(a.lastCounters.missed, before.missed))
		s.drops.add(dropNICErrors, counterDelta(a.lastCounters.errors, before.errors))
		s.drops.add(dropXDPTXFailed, counterDelta(a.lastCounters.xdpTXFailed, before.xdpTXFailed))
		// Ignore failures while the carrier was down. Those are the host's frames,
		// and the workers count their own.
		if before.up && before.carrierLosses == d.CarrierLosses {
			s.drops.add(dropNICTX, counterDelta(a.lastCounters.txFailed, before.txFailed))
		}
	}
}

func (b *sockets) drops() (sum xsk.Drops) {
	for _, group := range b.groups {
		l := group.Drops()
		sum.RingFull, sum.FillRingEmpty, sum.Failed = sum.RingFull+l.RingFull, sum.FillRingEmpty+l.FillRingEmpty, sum.Failed+l.Failed
	}
	return sum
}

func (s *Set) countSocketDropsLocked() {
	if s.sockets == nil {
		return
	}
	now, counted := s.sockets.drops(), &s.sockets.lastDrops
	count := func(reason string, now uint64, counted *uint64) {
		s.drops.add(reason, max(now, *counted)-*counted)
		*counted = max(now, *counted)
	}
	count(dropRingFull, now.RingFull, &counted.RingFull)
	count(dropNoBuffer, now.FillRingEmpty, &counted.FillRingEmpty)
	count(dropRXFailed, now.Failed, &counted.Failed)
}

// AddDrops adds to the workers' drop counts the frames that were lost before or after
// a worker had them. It never waits for a reconcile, so the devices' counts may be a
// second old.
func (s *Set) AddDrops(drops map[string]uint64) {
	if locked := s.mu.TryLock(); locked {
		s.countSocketDropsLocked()
		s.mu.Unlock()
	}
	c := &s.drops
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, reason := range DropNames() {
		drops[reason] = c.frames[reason]
		if loss, ok := programDrops[reason]; ok {
			drops[reason] += s.Steering.Drops(loss)
		}
	}
	if explained := drops["tx_failed"] + drops[dropXDPTXFailed]; drops[dropNICTX] > explained {
		c.unexplainedTX = max(c.unexplainedTX, drops[dropNICTX]-explained)
	}
	drops[dropNICTX] = c.unexplainedTX
	for _, reason := range DropNames() {
		if drops[reason] == 0 {
			delete(drops, reason)
		}
	}
}

// OverloadDrops sums the drops that are caused by full rings, a lack of buffers or a
// missing socket.
func OverloadDrops(drops map[string]uint64) uint64 {
	return drops[dropRingFull] + drops[dropNoBuffer] + drops[dropNICMissed] + drops[dropUnserved] + drops["tx_ring_full"]
}
