package netwatch

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/sys/concurrent"
)

// These limit the probes to 5,000 next hops a second.
const (
	batchSize     = 50
	batchInterval = 10 * time.Millisecond
)

// updateNextHopsLocked gives the schedule the gateways and the backends' next hops. It
// runs whenever backends, routes or links have changed.
func (w *Watcher) updateNextHopsLocked() {
	var backendHops []fib.NextHop
	for _, backend := range w.schedule.backends {
		backendHops = w.routes.AppendNextHops(backendHops, backend)
	}
	unusable := func(hop fib.NextHop) bool {
		return !slices.ContainsFunc(w.links, func(l fib.Link) bool { return l.Index == hop.Ifindex && l.Up })
	}
	w.schedule.setWanted(slices.DeleteFunc(w.routes.Gateways(), unusable), slices.DeleteFunc(backendHops, unusable), time.Now())
}

// unresolvedLocked lists the wanted next hops that have no valid neighbour entry.
func (w *Watcher) unresolvedLocked() []fib.NextHop {
	var missing []fib.NextHop
	for _, hop := range w.schedule.wanted {
		if !w.neighbours[hop].resolved() {
			missing = append(missing, hop)
		}
	}
	return missing
}

// refreshNeighbours probes next hops until Close. The kernel does that only for
// neighbours that its own traffic uses, and it never sees the workers' traffic.
func (w *Watcher) refreshNeighbours() {
	for w.ctx.Err() == nil {
		start := time.Now()
		var batch []fib.NextHop
		var due time.Time
		w.withLock(func() {
			w.schedule.advance(start, w.Table().TakeUsed, w.unresolvedLocked)
			batch, due = w.schedule.take(batchSize), w.schedule.due()
		})
		if len(batch) == 0 {
			concurrent.Sleep(w.ctx, time.Until(due), w.schedule.wake)
			continue
		}
		for _, hop := range batch {
			w.logRefreshError(hop, refresh(w.neighbourConn, hop))
		}
		concurrent.Sleep(w.ctx, batchInterval-time.Since(start), nil)
	}
}

// refresh has the kernel probe a known neighbour by unicast, or look for an
// unknown one by broadcast.
func refresh(conn *rtnl.Conn, hop fib.NextHop) error {
	request := rtnl.Message{Header: rtnl.IndexedHeader(unix.SizeofNdMsg, hop.Addr, hop.Ifindex)}
	request.Add(unix.NDA_DST, hop.Addr.AsSlice())

	// Read the entry from the kernel, because our copy may lag, and either request
	// below would turn a static entry into a dynamic one.
	var entry neighbourEntry
	if reply, err := conn.Get(unix.RTM_GETNEIGH, request); err == nil {
		entry, _ = decodeNeighbour(reply)
	} else if !errors.Is(err, unix.ENOENT) {
		return err
	}
	switch {
	case entry.static || entry.state&(unix.NUD_PROBE|unix.NUD_INCOMPLETE) != 0:
		return nil
	case entry.resolved():
		// Without NLM_F_REPLACE, the entry keeps its MAC and its router flag.
		binary.NativeEndian.PutUint16(request.Header[neighbourState:], unix.NUD_PROBE)
		err := conn.Change(unix.RTM_NEWNEIGH, 0, request)
		if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL) { // those mean that the entry has just gone or failed
			return err
		}
	}
	request.Header[neighbourFlags] = unix.NTF_USE
	return conn.Change(unix.RTM_NEWNEIGH, netlink.Create, request)
}

func (w *Watcher) logRefreshError(hop fib.NextHop, err error) {
	switch {
	case err == nil || w.ctx.Err() != nil || errors.Is(err, unix.ENODEV):
	case errors.Is(err, unix.ENOBUFS):
		family := "ipv6"
		if hop.Addr.Is4() {
			family = "ipv4"
		}
		w.warnOnce("the kernel's neighbour table is full, so next hops stay unresolved; raise the sysctls net." +
			family + ".neigh.default.gc_thresh2 and gc_thresh3 above the number of backends and on-link clients")
	case errors.Is(err, unix.EPERM):
		w.warnOnce("cannot refresh next hops, so a changed MAC may go unnoticed; give fwd CAP_NET_ADMIN")
	default:
		w.warnOnce("cannot refresh a next hop", zap.Stringer("address", hop.Addr), zap.Error(err))
	}
}
