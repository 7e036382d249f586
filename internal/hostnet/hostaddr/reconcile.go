package hostaddr

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
)

const manualRemedy = "set dataplane.manage_addresses to false and route the addresses to this host"

// reconcileLocked makes the kernel's addresses match h.wanted, as far as it can, and
// returns the first failure.
//
// If a wanted address belonged to the host and has disappeared, its owner will
// probably put it back, and ours would be in the way. So it is added as ours only if
// takeOver is set and every link is up.
func (h *Holder) reconcileLocked(takeOver bool) error {
	h.inSync = false
	host, err := h.readAddressesLocked()
	if err != nil {
		return err
	}
	if takeOver && !slices.ContainsFunc(host.links, func(l fib.Link) bool { return !l.Up }) {
		h.hostOwned = nil
	}
	var failure error
	var announcements []announcement
	hostOwned, present := map[netip.Addr]bool{}, map[netip.Addr]bool{}
	keep := map[placement]bool{}
	for _, addr := range h.wanted {
		if !host.ours[addr] && (host.foreign[addr] || h.hostOwned[addr]) {
			hostOwned[addr] = true
			if host.foreign[addr] {
				present[addr] = true
			}
			continue
		}
		places, inSubnet := host.place(addr)
		places, err := h.addMissingLocked(host, places)
		if len(places) == 0 {
			failure = cmp.Or(failure, err)
			continue
		}
		present[addr] = true
		for _, p := range places {
			keep[p] = true
		}
		announcements = append(announcements, host.announcementsOf(places, inSubnet)...)
	}
	// Removal comes last, so that an address that moves is never absent.
	for p := range host.marked {
		if !keep[p] {
			failure = cmp.Or(failure, h.removeLocked(p))
		}
	}
	h.announceLocked(announcements, host)
	h.hostOwned, h.present, h.inSync = hostOwned, present, failure == nil
	return failure
}

func (h *Holder) announceLocked(announcements []announcement, host *addressTable) {
	sent, err := h.announcer.announce(announcements, host)
	if err != nil {
		h.log.Warn("cannot announce addresses; neighbours will learn of them when they next ask", zap.Error(err))
	}
	if len(sent) == 0 {
		return
	}
	h.after(announceInterval, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.active {
			h.announcer.repeat(sent)
		}
	})
}

// addMissingLocked adds the placements that are missing, and returns all that are
// present afterwards.
func (h *Holder) addMissingLocked(host *addressTable, places []placement) (present []placement, failure error) {
	for _, p := range places {
		if !host.marked[p] {
			if err := p.add(h.conn); err != nil {
				failure = cmp.Or(failure, fmt.Errorf("add %s to %s: %w%s", p.addr, h.interfaceNameLocked(p), err, remedy(err)))
				continue
			}
			h.log.Debug("holding address", zap.Stringer("address", p.addr), zap.String("interface", h.interfaceNameLocked(p)))
		}
		present = append(present, p)
	}
	return present, failure
}

func (h *Holder) removeLocked(p placement) error {
	err := p.remove(h.conn)
	if err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove %s from %s: %w%s", p.addr, h.interfaceNameLocked(p), err, remedy(err))
	}
	return nil
}

func (h *Holder) interfaceNameLocked(p placement) string {
	if link, ok := findLink(h.links, p.ifindex); ok {
		return link.Name
	}
	return "lo"
}

func remedy(err error) string {
	switch {
	case errors.Is(err, unix.EPERM):
		return "; give fwd CAP_NET_ADMIN, or " + manualRemedy
	case errors.Is(err, unix.EACCES):
		return "; clear the interface's disable_ipv6 sysctl"
	}
	return ""
}
