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

const doItYourself = "set dataplane.manage_addresses to false and route the addresses to this host"

// reconcile makes the kernel agree with h.wanted, as far as it can, and returns
// the first failure.
//
// An address that was the host's own and has gone is taken over only if
// takeOver is set and every link is up. Its owner is likely to put it back, and
// ours would be in the way.
func (h *Holder) reconcile(takeOver bool) error {
	h.settled = false
	host, err := h.survey()
	if err != nil {
		return err
	}
	if takeOver && !slices.ContainsFunc(host.links, func(l fib.Link) bool { return !l.Up }) {
		h.borrowed = nil
	}
	var failure error
	var news []announcement
	borrowed := map[netip.Addr]bool{}
	keep := map[placement]bool{}
	for _, addr := range h.wanted {
		if !host.holds[addr] && (host.owns[addr] || h.borrowed[addr]) {
			borrowed[addr] = true
			continue
		}
		places, inSubnet := host.place(addr)
		places, err := h.hold(host, places)
		if len(places) == 0 {
			failure = cmp.Or(failure, err)
			continue
		}
		for _, p := range places {
			keep[p] = true
		}
		news = append(news, host.announcementsOf(places, inSubnet)...)
	}
	// Removal comes last, so that an address that moves is never absent.
	for p := range host.marked {
		if !keep[p] {
			failure = cmp.Or(failure, h.release(p))
		}
	}
	h.announce(news, host)
	h.borrowed, h.settled = borrowed, failure == nil
	return failure
}

func (h *Holder) announce(news []announcement, host *survey) {
	sent, err := h.announcer.announce(news, host)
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

// hold adds the placements that are missing, and returns those now in force.
func (h *Holder) hold(host *survey, places []placement) (inForce []placement, failure error) {
	for _, p := range places {
		if !host.marked[p] {
			if err := p.add(h.conn); err != nil {
				failure = cmp.Or(failure, fmt.Errorf("add %s to %s: %w%s", p.addr, h.nameOf(p), err, remedy(err)))
				continue
			}
			h.log.Debug("holding address", zap.Stringer("address", p.addr), zap.String("interface", h.nameOf(p)))
		}
		inForce = append(inForce, p)
	}
	return inForce, failure
}

func (h *Holder) release(p placement) error {
	err := p.remove(h.conn)
	if err != nil && !errors.Is(err, unix.EADDRNOTAVAIL) && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove %s from %s: %w%s", p.addr, h.nameOf(p), err, remedy(err))
	}
	return nil
}

func (h *Holder) nameOf(p placement) string {
	if link, ok := findLink(h.links, p.ifindex); ok {
		return link.Name
	}
	return "lo"
}

func remedy(err error) string {
	switch {
	case errors.Is(err, unix.EPERM):
		return "; give fwd CAP_NET_ADMIN, or " + doItYourself
	case errors.Is(err, unix.EACCES):
		return "; clear the interface's disable_ipv6 sysctl"
	}
	return ""
}
