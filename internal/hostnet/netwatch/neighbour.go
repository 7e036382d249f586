package netwatch

import (
	"encoding/binary"
	"net"
	"time"

	"github.com/mdlayher/netlink"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// Offsets in struct ndmsg.
const (
	neighbourState = 8
	neighbourFlags = 10
)

const (
	attrExtendedFlags = 15 // NDA_FLAGS_EXT: managed by the kernel, or validated elsewhere

	staticStates   = unix.NUD_PERMANENT | unix.NUD_NOARP
	resolvedStates = staticStates | unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
)

// neighbour is an entry of the kernel's table. The zero value is an absent one.
type neighbour struct {
	state  uint16
	mac    [6]byte
	hasMAC bool
	static bool // managed by something else, so it must not be probed
}

func (n neighbour) resolved() bool { return n.state&resolvedStates != 0 }

func (n neighbour) usableMAC() ([6]byte, bool) {
	if n.resolved() && n.hasMAC {
		return n.mac, true
	}
	return [6]byte{}, false
}

type neighbourEntry struct {
	hop fib.NextHop
	neighbour
}

func decodeNeighbour(m rtnl.Message) (neighbourEntry, bool) {
	flags := m.Header[neighbourFlags]
	e := neighbourEntry{hop: fib.NextHop{Addr: m.Addr(unix.NDA_DST), Ifindex: m.Ifindex()}}
	e.state = binary.NativeEndian.Uint16(m.Header[neighbourState:])
	e.mac, e.hasMAC = m.MAC(unix.NDA_LLADDR)
	e.static = e.state&staticStates != 0 || flags&unix.NTF_EXT_LEARNED != 0 || m.Uint32(attrExtendedFlags) != 0
	return e, m.IsIP() && flags&unix.NTF_PROXY == 0 && e.hop.Addr.IsValid() && !e.hop.Addr.IsMulticast()
}

func (w *Watcher) watchNeighbours() {
	w.receiveEvents(w.neighbourConn, func() { w.retry(w.readNeighbours) }, func(event netlink.Message) {
		deleted := event.Header.Type == unix.RTM_DELNEIGH
		m, err := rtnl.Parse(event.Data, unix.SizeofNdMsg)
		if err != nil || !deleted && event.Header.Type != unix.RTM_NEWNEIGH {
			return
		}
		if e, ok := decodeNeighbour(m); ok && w.isOurs(e.hop.Ifindex) {
			if deleted {
				e.neighbour = neighbour{}
			}
			w.withLock(func() { w.setNeighbourLocked(e.hop, e.neighbour) })
		}
	})
}

// readNeighbours replaces the mirrored neighbours with a fresh dump.
func (w *Watcher) readNeighbours() error {
	entries, err := rtnl.Dump(w.neighbourConn, "neighbours", unix.RTM_GETNEIGH, unix.SizeofNdMsg, decodeNeighbour)
	if err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	present := make(map[fib.NextHop]bool, len(entries))
	for _, e := range entries {
		if w.isOurs(e.hop.Ifindex) {
			present[e.hop] = true
			w.setNeighbourLocked(e.hop, e.neighbour)
		}
	}
	for hop := range w.neighbours {
		if !present[hop] {
			w.setNeighbourLocked(hop, neighbour{})
		}
	}
	return nil
}

// setNeighbourLocked stores an entry's new state, and starts to resolve a next hop
// that was lost.
func (w *Watcher) setNeighbourLocked(hop fib.NextHop, now neighbour) {
	before := w.neighbours[hop]
	switch {
	case now == neighbour{}:
		delete(w.neighbours, hop)
	case !now.hasMAC: // keep the last MAC through a failure, so that a change can be logged
		now.mac, now.hasMAC = before.mac, before.hasMAC
		fallthrough
	default:
		w.neighbours[hop] = now
	}
	oldMAC, wasUsable := before.usableMAC()
	newMAC, isUsable := now.usableMAC()
	if oldMAC != newMAC || wasUsable != isUsable {
		w.dirty = true
		w.republish.trigger()
	}
	if !w.schedule.tracks(hop) {
		return
	}
	if before.resolved() && !now.resolved() {
		w.schedule.resolve(hop, time.Now())
	}
	if isUsable && before.hasMAC && before.mac != newMAC {
		w.log.Info("next hop changed its MAC", zap.Stringer("address", hop.Addr),
			zap.Stringer("old", net.HardwareAddr(before.mac[:])), zap.Stringer("new", net.HardwareAddr(newMAC[:])))
	}
}
