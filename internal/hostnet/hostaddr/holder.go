// Package hostaddr adds VIPs and SNAT addresses to the host's interfaces, so that the
// kernel answers ARP, NDP and ping for them. The addresses are marked, so that a later
// process can tell them from the host's own.
//
// Start reading at reconcileLocked, in reconcile.go.
package hostaddr

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// maxAddresses is the most that Set accepts. The kernel's cost of adding an
// address grows with the number that an interface has.
const maxAddresses = 16384

// Options configure a Holder.
type Options struct {
	Interfaces []string
	Log        *zap.Logger // optional
}

// Holder holds addresses in the network namespace in which it was made. Its
// methods are safe for concurrent use.
type Holder struct {
	log       *zap.Logger
	conn      *rtnl.Conn // hears of link and address changes, so that Restore can skip a reconcile
	announcer *announcer
	after     func(time.Duration, func()) *time.Timer

	mu        sync.Mutex // guards the fields below, and the announcer
	links     []fib.Link
	active    bool                // Set has been called
	inSync    bool                // the last reconcile succeeded
	wanted    []netip.Addr        // sorted
	present   map[netip.Addr]bool // wanted addresses that the host had after the last reconcile
	hostOwned map[netip.Addr]bool // wanted addresses that the host had already
	closed    bool
}

// New returns a holder that changes nothing until Set.
func New(options Options) (*Holder, error) {
	if len(options.Interfaces) == 0 {
		return nil, errors.New("holding addresses needs an interface; set dataplane.interfaces")
	}
	h := &Holder{log: cmp.Or(options.Log, zap.NewNop()), after: time.AfterFunc}
	if err := h.open(options.Interfaces); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func (h *Holder) open(interfaces []string) (err error) {
	h.conn, err = rtnl.Dial(rtnl.SmallestBuffer, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR)
	if err != nil {
		return err
	}
	h.links, err = h.conn.NamedLinks(interfaces)
	if err != nil {
		return err
	}
	h.announcer, err = newAnnouncer()
	return err
}

// Set adds these addresses and removes the others that have our mark. The first call
// thereby adopts or removes what a crashed process left on the same interfaces. An
// address that the host already has is left alone. After an error, the previous set is
// restored.
func (h *Holder) Set(addrs []netip.Addr) error {
	wanted, err := sortedHoldable(addrs)
	if err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	previous, hostOwned := h.wanted, h.hostOwned
	h.active, h.wanted = true, wanted
	err = h.reconcileLocked(true)
	if err != nil {
		h.wanted, h.hostOwned = previous, hostOwned
		if err := h.reconcileLocked(false); err != nil {
			h.log.Warn("cannot go back to the addresses held before", zap.Error(err))
		}
	}
	return err
}

func sortedHoldable(addrs []netip.Addr) ([]netip.Addr, error) {
	wanted := slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare))
	if len(wanted) > maxAddresses {
		return nil, fmt.Errorf("%d addresses are too many to hold, the limit is %d; %s", len(wanted), maxAddresses, manualRemedy)
	}
	for _, addr := range wanted {
		if !isHoldable(addr) {
			return nil, fmt.Errorf("cannot hold %s: it is not a plain unicast address", addr)
		}
	}
	return wanted, nil
}

func isHoldable(addr netip.Addr) bool {
	return addr.Zone() == "" && !addr.Is4In6() && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}

// Restore puts back addresses that have been lost, as IPv6 ones are when their
// link goes down. Unless a link or address has changed, it costs one system call.
func (h *Holder) Restore() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.active {
		return nil
	}
	changed, err := h.conn.Discard()
	if err == nil && !changed && h.inSync {
		return nil
	}
	return h.reconcileLocked(false)
}

// Present returns the addresses that the host had, of those wanted, when it was last read.
// The caller must not change the map.
func (h *Holder) Present() map[netip.Addr]bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.present
}

// KeepOnClose makes Close leave the addresses in place, for a successor.
func (h *Holder) KeepOnClose() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.active = false
}

// Close removes the held addresses. If Set was never called it removes nothing,
// because addresses with our mark may then belong to a running instance.
func (h *Holder) Close() (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return nil
	}
	if h.active {
		h.wanted = nil
		err = h.reconcileLocked(false)
	}
	h.active, h.closed = false, true
	if h.announcer != nil {
		h.announcer.socket.Close()
	}
	h.conn.Close()
	return err
}
