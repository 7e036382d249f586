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
	// icmpTypeOffset is that of ee_type, which ee_code follows, in a struct sock_extended_err.
	icmpTypeOffset = 5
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
		unreachable <- concurrent.Map(snat, func(addr netip.Addr) bool { return hasNoHost(ctx, addr) })
	}()
	conn, err := n.Port.dial(ctx, p.node.Name)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED) || err != nil && slices.Contains(<-unreachable, true)
}

// hasNoHost reports whether a datagram draws the ICMP error for a failure of ARP or NDP. It reads
// the error's code, since EHOSTUNREACH also stands for a firewall's "prohibited".
func hasNoHost(ctx context.Context, addr netip.Addr) (missing bool) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, discardPort)))
	if err != nil {
		return false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	level, option, typeAndCode := syscall.SOL_IP, syscall.IP_RECVERR, [2]byte{3, 1}
	if addr.Is6() {
		level, option, typeAndCode = syscall.SOL_IPV6, syscall.IPV6_RECVERR, [2]byte{1, 3}
	}
	raw, _ := conn.SyscallConn() // whichever step fails, the queue of errors stays empty
	_ = raw.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), level, option, 1)
		_, _ = conn.Write([]byte{0})
		_, _ = conn.Read(make([]byte, 1))
		control := make([]byte, 128)
		_, _, _, _, err = syscall.Recvmsg(int(fd), nil, control, syscall.MSG_ERRQUEUE)
		missing = err == nil && [2]byte(control[syscall.CmsgLen(icmpTypeOffset):]) == typeAndCode
	})
	return missing
}
