package nic

import (
	"sync"
	"time"

	"example.com/fwd/internal/xdp/steer"
	"example.com/fwd/internal/xdp/xsk"
)

// The reasons for which frames are lost outside the workers.
const (
	dropRingFull    = "rx_ring_full"
	dropRXFailed    = "rx_failed"
	dropStarved     = "rx_no_buffer"
	dropUnserved    = "queue_unserved"
	dropStandby     = "standby_member"
	dropBypassed    = "bypassed_xdp"
	dropXDPTXFailed = "offload_tx_failed"
	dropNICMissed   = "nic_rx_missed"
	dropNICErrors   = "nic_rx_errors"
	dropNICTX       = "nic_tx_failed"
)

// DropNames lists the reasons that Drops adds.
func DropNames() []string {
	return []string{dropRingFull, dropRXFailed, dropStarved, dropUnserved, dropStandby, dropBypassed, dropXDPTXFailed, dropNICMissed, dropNICErrors, dropNICTX}
}

var programLosses = map[string]steer.Loss{
	dropUnserved: steer.Unserved, dropStandby: steer.Standby, dropBypassed: steer.Bypassed, dropXDPTXFailed: steer.TXFailed,
}

// losses sums up counters that come and go with sockets and devices. It has a
// lock of its own, so that reading it never waits for a bind.
type losses struct {
	mutex  sync.Mutex
	frames map[string]uint64
	// unexplainedTX is what the devices failed to send, beyond what is counted by other names.
	unexplainedTX uint64
}

func (l *losses) add(reason string, frames uint64) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.frames == nil {
		l.frames = map[string]uint64{}
	}
	l.frames[reason] += frames
}

// growth allows for a counter that a reset of the device has cleared.
func growth(now, before uint64) uint64 {
	if now < before {
		return now
	}
	return now - before
}

// linkCounters is a device's own counts, which take in the host's traffic too.
type linkCounters struct {
	missed, errors, txFailed uint64
	up                       bool
	carrierLosses            int
	// `ethtool -S` is slow on a card with many queues, so it is asked less often.
	private   map[string]uint64
	privateAt time.Time
}

func (k *kernel) linkCounters(d *device, before linkCounters) linkCounters {
	now, rules := before, drivers[d.driver.Driver]
	if (rules.overruns != "" || rules.runts != "") && time.Since(now.privateAt) > time.Second {
		if private, err := k.ethtool.Stats(d.Name); err == nil {
			now.private, now.privateAt = private, time.Now()
		}
	}
	now.errors, now.txFailed, now.up, now.carrierLosses = d.Stats.RxErrors, d.Stats.TxFailed, d.Up, d.CarrierLosses
	now.missed = max(d.Stats.RxMissed, now.private[rules.overruns]) // some drivers give one count under both names
	if d.driver.Driver == "ena" {
		// It has no other count. Elsewhere this one is mostly frames of unknown protocols.
		now.missed = d.Stats.RxDropped
	}
	if rules.runts != "" {
		now.errors = growth(now.private["rx_errors"], now.private[rules.runts])
	}
	return now
}

func (s *Set) countLosses() {
	s.countSocketLosses()
	for _, d := range s.topology.devices {
		a := s.attachments[d.Index]
		if a == nil {
			continue
		}
		before := a.counted
		a.counted = s.kernel.linkCounters(d, before)
		s.losses.add(dropNICMissed, growth(a.counted.missed, before.missed))
		s.losses.add(dropNICErrors, growth(a.counted.errors, before.errors))
		// Without a carrier it is the host's frames that fail: the workers count their own.
		if before.up && before.carrierLosses == d.CarrierLosses {
			s.losses.add(dropNICTX, growth(a.counted.txFailed, before.txFailed))
		}
	}
}

func (b *sockets) losses() (sum xsk.Losses) {
	for _, group := range b.groups {
		l := group.Losses()
		sum.RingFull, sum.Starved, sum.Failed = sum.RingFull+l.RingFull, sum.Starved+l.Starved, sum.Failed+l.Failed
	}
	return sum
}

func (s *Set) countSocketLosses() {
	if s.sockets == nil {
		return
	}
	now, counted := s.sockets.losses(), &s.sockets.counted
	count := func(reason string, now uint64, counted *uint64) {
		s.losses.add(reason, max(now, *counted)-*counted)
		*counted = max(now, *counted)
	}
	count(dropRingFull, now.RingFull, &counted.RingFull)
	count(dropStarved, now.Starved, &counted.Starved)
	count(dropRXFailed, now.Failed, &counted.Failed)
}

// Drops adds, to the workers' own, the frames that were lost before or after a
// worker had them. It never waits, so the devices' counts may be a second old.
func (s *Set) Drops(drops map[string]uint64) {
	if s.mutex.TryLock() {
		s.countSocketLosses()
		s.mutex.Unlock()
	}
	l := &s.losses
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for _, reason := range DropNames() {
		drops[reason] = l.frames[reason]
		if loss, ok := programLosses[reason]; ok {
			drops[reason] += s.Steering.Lost(loss)
		}
	}
	if explained := drops["tx_failed"] + drops[dropXDPTXFailed]; drops[dropNICTX] > explained {
		l.unexplainedTX = max(l.unexplainedTX, drops[dropNICTX]-explained)
	}
	drops[dropNICTX] = l.unexplainedTX
	for _, reason := range DropNames() {
		if drops[reason] == 0 {
			delete(drops, reason)
		}
	}
}

// Overloads sums the drops that come of a lack of room or of sockets.
func Overloads(drops map[string]uint64) uint64 {
	return drops[dropRingFull] + drops[dropStarved] + drops[dropNICMissed] + drops[dropUnserved] + drops["tx_ring_full"]
}
