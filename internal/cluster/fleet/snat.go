package fleet

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	// lastChance follows reportTimeout. A node that has begun to start within both resumes all its flows.
	lastChance = 4 * time.Second
	// probeTimeout lets ARP or NDP give up.
	probeTimeout = 5 * time.Second
	// discardPort is no SNAT port, so the host's kernel answers for it.
	discardPort = 9
)

// watchDeparted ends the flows whose replies went to a peer that has left, once that peer is
// known not to forward. To have left proves nothing: it may be cut off, frozen or restarting.
// ctx ends if it comes back.
func (n *Node) watchDeparted(ctx context.Context, p *peer, silentSince time.Time) {
	for wait := reportTimeout - time.Since(silentSince); concurrent.Sleep(ctx, wait, nil); wait = reportInterval {
		addrs := n.orphanedSNAT(p)
		if len(addrs) == 0 {
			continue
		}
		confirmLoss := func() bool { return concurrent.Sleep(ctx, lastChance, nil) && n.isDead(ctx, p, addrs) }
		if ended, err := n.Feed.Abandon(ctx, addrs, confirmLoss); err == nil {
			n.mu.Lock()
			p.needsResync = true // if it comes back, it may still have the quiet ones
			n.mu.Unlock()
			n.Log.Warn("gave up the flows whose replies went to a lost peer", zap.String("peer", p.node.Name), zap.Stringers("snat", addrs), zap.Int("flows", ended))
			return
		}
	}
}

// snat lists the SNAT addresses of a report's sender.
func (r *report) snat() []netip.Addr { return slices.Concat(r.SNAT, r.UnmanagedSNAT) }

// orphanedSNAT returns those of a peer's SNAT addresses that cannot have floated to another node.
func (n *Node) orphanedSNAT(lost *peer) []netip.Addr {
	n.mu.Lock()
	defer n.mu.Unlock()
	inUse := n.ownReport.snat()
	for _, p := range n.peers {
		if p.isMember() {
			inUse = append(inUse, p.report.snat()...)
		}
	}
	return slices.DeleteFunc(lost.report.snat(), func(addr netip.Addr) bool { return slices.Contains(inUse, addr) })
}

// isDead wants evidence, since silence may be a firewall's: the peer's host says that no process
// has the fleet port, or the network says that no host has an SNAT address.
func (n *Node) isDead(ctx context.Context, p *peer, snat []netip.Addr) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	unreachable := make(chan []bool, 1)
	go func() {
		unreachable <- concurrent.Map(snat, func(addr netip.Addr) bool {
			err := hangUp(new(net.Dialer).DialContext(ctx, "tcp", netip.AddrPortFrom(addr, discardPort).String()))
			return errors.Is(err, syscall.EHOSTUNREACH)
		})
	}()
	err := hangUp(n.Port.dial(ctx, p.node.Name))
	return errors.Is(err, syscall.ECONNREFUSED) || err != nil && slices.Contains(<-unreachable, true)
}

func hangUp(conn net.Conn, err error) error {
	if err == nil {
		_ = conn.Close()
	}
	return err
}
