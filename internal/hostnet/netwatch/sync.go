package netwatch

import (
	"errors"
	"slices"

	"github.com/mdlayher/netlink"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// syncAttempts bounds how often Sync starts again because a link changed.
const syncAttempts = 5

var routeGroups = []uint32{
	unix.RTNLGRP_LINK, unix.RTNLGRP_NEXTHOP,
	unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE,
	unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE,
}

// watchRoutes triggers a full Sync on each relevant notification. Notifications cannot
// be applied one by one, because the kernel sends none for the IPv4 routes that
// disappear with a link, an address or a nexthop object.
func (w *Watcher) watchRoutes() {
	w.receiveEvents(w.routeConn, w.resync.trigger, func(event netlink.Message) {
		switch event.Header.Type {
		case unix.RTM_NEWLINK, unix.RTM_DELLINK:
			if m, err := rtnl.Parse(event.Data, unix.SizeofIfInfomsg); err == nil && w.isOurLinkEvent(m) {
				w.resync.triggerNow()
			}
		case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
			if len(event.Data) >= unix.SizeofRtMsg && !isMirrored(rtnl.Message{Header: event.Data}) {
				return
			}
		}
		w.resync.trigger()
	})
}

// receiveEvents passes notifications to handle until Close. It calls lost when some
// may have been missed.
func (w *Watcher) receiveEvents(conn *rtnl.Conn, lost func(), handle func(netlink.Message)) {
	for w.ctx.Err() == nil {
		w.retry(func() error {
			messages, err := conn.Receive()
			for _, m := range messages {
				handle(m)
			}
			if err != nil {
				lost()
			}
			if errors.Is(err, rtnl.ErrOverrun) {
				w.log.Debug("netlink overrun; reading again")
				return nil
			}
			return err
		})
	}
}

// Sync reads links, addresses and routes now. Table shows them on return.
func (w *Watcher) Sync() error {
	w.syncMu.Lock()
	defer w.syncMu.Unlock()
	before, err := w.updateLinksSyncLocked()
	if err != nil {
		return err
	}
	for range syncAttempts {
		addresses, err := w.routeConn.Addresses()
		if err != nil {
			return err
		}
		routes, err := readRoutes(w.routeConn, before)
		if err != nil {
			return err
		}
		after, err := w.updateLinksSyncLocked()
		if err != nil {
			return err
		}
		// Start again if a link changed meanwhile. One that has just gone down
		// would otherwise seem to be up and have no subnets.
		if slices.Equal(before, after) {
			w.updateRoutesSyncLocked(after, routes, addresses)
			return w.checkRules()
		}
		before = after
	}
	return rtnl.ErrKeepsChanging
}

// updateLinksSyncLocked publishes the links without waiting for the routes, which may
// take seconds to read.
func (w *Watcher) updateLinksSyncLocked() ([]fib.Link, error) {
	known := w.Table().Links
	links, err := w.routeConn.CurrentLinks(known)
	if err != nil {
		return nil, err
	}
	if slices.Equal(links, known) {
		return links, nil
	}
	for i, link := range links {
		if link.Up != known[i].Up {
			w.logLinkState(link)
		}
	}
	w.withLock(func() {
		w.links, w.dirty = links, true
		w.updateNextHopsLocked()
		w.publishLocked()
	})
	if !slices.EqualFunc(links, known, func(a, b fib.Link) bool { return a.Index == b.Index }) {
		return links, w.readNeighbours() // a new interface's neighbours were ignored until now
	}
	return links, nil
}

func (w *Watcher) logLinkState(link fib.Link) {
	if link.Up {
		w.log.Info("link is up", zap.String("interface", link.Name))
	} else {
		w.log.Warn("link is down", zap.String("interface", link.Name))
	}
}

func (w *Watcher) updateRoutesSyncLocked(links []fib.Link, routes []fib.Route, addresses []rtnl.Address) {
	var downSubnets []fib.Subnet
	w.subnets, downSubnets = trackSubnets(w.subnets, links, routes, addresses)
	compiled := fib.NewRoutes(routes, sourceAddresses(addresses), downSubnets...)
	// Only the holder of syncMu writes w.routes, so the slow comparison can do without mu.
	same := compiled.Equal(w.routes)
	w.withLock(func() {
		if !same {
			w.routes, w.dirty = compiled, true
			w.updateNextHopsLocked()
		}
		w.publishLocked()
	})
}

// isOurLinkEvent also matches by name, to notice a link that was created again with
// another ifindex.
func (w *Watcher) isOurLinkEvent(link rtnl.Message) bool {
	name := link.Text(unix.IFLA_IFNAME)
	return w.isOurs(link.Ifindex()) || slices.ContainsFunc(w.Table().Links, func(l fib.Link) bool { return l.Name == name })
}

func (w *Watcher) isOurs(ifindex int) bool {
	return slices.ContainsFunc(w.Table().Links, func(l fib.Link) bool { return l.Index == ifindex || l.Parent.Index == ifindex })
}

// checkRules warns of policy rules that can choose another route than the main
// table does. A VRF always comes with one.
func (w *Watcher) checkRules() error {
	const sizeofRuleHeader, tableOffset, actionOffset = 12, 4, 7 // struct fib_rule_hdr
	priorities, err := rtnl.Dump(w.routeConn, "routing rules", unix.RTM_GETRULE, sizeofRuleHeader, func(m rtnl.Message) (uint32, bool) {
		standard := m.Header[actionOffset] == unix.FR_ACT_TO_TBL && m.Header[tableOffset] >= unix.RT_TABLE_DEFAULT
		return m.Uint32(unix.FRA_PRIORITY), m.IsIP() && !standard
	})
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) { // a kernel without policy routing
		return err
	}
	w.hasRules.Store(len(priorities) > 0)
	if len(priorities) > 0 {
		w.warnOnce(errPolicyRouting.Error(), zap.Uint32("first_rule_priority", priorities[0]))
	}
	return nil
}

var errPolicyRouting = errors.New("this host has policy routing rules or a VRF, and fwd follows only the main table; " +
	"put the routes to clients and backends there")

// PolicyRouting returns an error if the kernel may route differently from Table,
// because it has policy rules. It may be called after Close.
func (w *Watcher) PolicyRouting() error {
	if w.hasRules.Load() {
		return errPolicyRouting
	}
	return nil
}
