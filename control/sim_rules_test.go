package control

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
)

const (
	catchUpTimeout = 10 * time.Second
	drainTimeout   = 40 * time.Second
	// learnTime is how long a fact may take to be known: by three checks, or by a join and a report.
	learnTime = 10 * time.Second
	// settleTime also lets a starting node give up on its peers.
	settleTime = learnTime + catchUpTimeout
	// quietTime is how long nothing may change after that.
	quietTime = 6 * time.Second
	// A VIP may be without a route for so long, while one node takes over from another. One that
	// is refused asks only once a second.
	handoverGap, lostPeerGap = 1500 * time.Millisecond, 9 * time.Second
	// lostPeerRetention is how long a node that is cut off remembers its peers.
	lostPeerRetention = 10 * time.Minute
	samplePeriod      = 100 * time.Millisecond
)

func (s *simulation) fail(format string, args ...any) {
	s.tell("VIOLATION: "+format, args...)
	s.t.Fail()
}

// inTouch reports whether two nodes can know of each other. The rule binds a node only as far
// as it can know: to it, a peer that is out of touch is the same as one that is lost.
func (w *world) inTouch(n, m int) bool {
	a, b := &w.nodes[n], &w.nodes[m]
	return a.state == running && b.state == running && (n == m || a.staleKey == b.staleKey && w.delivers(n, m) && w.delivers(m, n))
}

func (w *world) takesTraffic(n int) bool { return w.nodes[n].state == running && !w.nodes[n].drained }

// carries reports whether node n could carry a connection to backend b, and can tell. To its
// checks, a backend that drops them is the same as a dead one.
func (w *world) carries(n, b int) bool {
	return w.takesTraffic(n) && !w.nodes[n].lost[b] && w.backends[b] <= failsCheck
}

func (s *simulation) backendsOf(family int) (backends []int) {
	for b := range backendCount {
		if s.mode == "ipip" || familyOfBackend(b) == family {
			backends = append(backends, b)
		}
	}
	return backends
}

// seesHealthy reports whether node n could serve a VIP from a backend that passes its check.
func (s *simulation) seesHealthy(w *world, n, family int) bool {
	return w.takesTraffic(n) && slices.ContainsFunc(s.backendsOf(family), func(b int) bool { return !w.nodes[n].lost[b] && w.backends[b] == healthy })
}

// canServe also counts a backend that fails only its check, if panic_threshold says to.
func (s *simulation) canServe(w *world, n, family int) bool {
	return s.seesHealthy(w, n, family) || s.panicThreshold > 0 && w.takesTraffic(n) &&
		slices.ContainsFunc(s.backendsOf(family), func(b int) bool { return !w.nodes[n].lost[b] && w.backends[b].serves() })
}

func (s *simulation) nodesWhere(condition func(n int) bool) (nodes []int) {
	for n := range s.size {
		if condition(n) {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// attracts reports whether a VIP's traffic comes to node n. The routes of a node that does not run
// are for the router to drop.
func (s *simulation) attracts(n, family int) bool {
	switch {
	case s.now().nodes[n].state != running:
		return false
	case s.keepalived:
		return s.activeFor(n, 0)
	}
	return slices.Contains(s.processes[n].Verdict.Current().Announced, simVIPs[family])
}

func (s *simulation) announcers(family int) []int {
	return s.nodesWhere(func(n int) bool { return s.attracts(n, family) })
}

// readyFor reports whether node n has been ready for all of the last period.
func (s *simulation) readyFor(n int, period time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.readySince[n].IsZero() && time.Since(s.readySince[n]) >= period
}

// activeFor reports whether keepalived has left the VIPs with node n for all of the last period.
func (s *simulation) activeFor(n int, period time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.active == n && time.Since(s.activeSince) >= period
}

// noteReadiness also does keepalived's work, with nopreempt.
func (s *simulation) noteReadiness() {
	ready := s.nodesWhere(func(n int) bool { return s.now().nodes[n].state == running && s.processes[n].ready() })
	for _, n := range ready {
		if !s.readyFor(n, 0) {
			s.checkNotRefused(n)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for n := range s.size {
		if !slices.Contains(ready, n) {
			s.readySince[n] = time.Time{}
		} else if s.readySince[n].IsZero() {
			s.readySince[n] = time.Now()
		}
	}
	if !slices.Contains(ready, s.active) {
		s.active, s.activeSince = append(ready, -1)[0], time.Now()
	}
}

// checkNotRefused is for a node that has become ready. One that thaws still is, as it was before.
//
// The rule: a node does not draw traffic away from a peer whose flows it cannot get.
func (s *simulation) checkNotRefused(n int) {
	thawed := !s.throughout(learnTime, func(w *world) bool { return w.nodes[n].state != frozen })
	refusers := s.nodesWhere(func(m int) bool {
		return s.now().nodes[m].staleKey != s.now().nodes[n].staleKey && s.readyFor(m, learnTime) && s.processes[m].ready() &&
			s.throughout(learnTime, func(w *world) bool { return w.delivers(n, m) && w.delivers(m, n) })
	})
	if refusers != nil && !thawed {
		s.fail("node %d gets ready without the flows of nodes %v, which refuse it", n, refusers)
	}
}

// keptOut is an exception: a whole node waits for a peer that refuses it and is ready, even if
// that peer serves only some of the VIPs.
func (s *simulation) keptOut(n int) bool {
	w := s.now()
	return s.nodesWhere(func(m int) bool { return w.nodes[m].staleKey != w.nodes[n].staleKey && s.readyFor(m, 0) }) != nil && !s.readyFor(n, 0)
}

// checkView is called by a process's loop with each view, before it takes effect.
//
// The rule: a connection that some node could carry is not reset.
func (s *simulation) checkView(p *simProcess, before, view *pool.View) {
	for id, member := range view.Members {
		b := backendAt(member.Addr)
		if before == nil || before.Members[id].State == pool.Serving {
			p.servedAt[b] = time.Now()
		}
		if member.State != pool.Ended || before != nil && before.Members[id].State == pool.Ended {
			continue
		}
		s.log("    node %d resets the flows of backend %d", p.node, b)
		// After drain_timeout, a backend must also pass its check.
		overdue := time.Since(p.servedAt[b]) >= drainTimeout
		carriers := s.nodesWhere(func(m int) bool {
			carries := func(w *world) bool { return w.carries(m, b) && (!overdue || w.backends[b] == healthy) }
			if s.staysIdle(m, p.node, b) {
				return false
			}
			return s.throughout(learnTime, func(w *world) bool { return w.inTouch(p.node, m) && carries(w) }) || s.remembers(p, m, b, carries)
		})
		if carriers != nil {
			s.fail("node %d resets the flows of backend %d, which nodes %v could carry", p.node, b, carriers)
		}
	}
}

// staysIdle is an exception. Node m has stepped back for a fault of its own, or is a standby for which
// backend b fails its check. Node n does not make way for it because of only some of a family's
// backends, so the connections to those would hang if it did not reset them.
func (s *simulation) staysIdle(m, n, b int) bool {
	now := time.Now()
	passes := s.throughout(learnTime, func(w *world) bool { return w.backends[b] == healthy })
	works := s.readyFor(m, learnTime) && (!s.keepalived || passes || s.activeFor(m, learnTime))
	cutAt := s.since(now, func(w *world) bool { return !s.reaches(w, n, familyOfBackend(b)) })
	lostAt := s.since(now, func(w *world) bool { return w.nodes[n].lost[b] })
	return m != n && !works && (cutAt.Equal(now) || lostAt.Before(cutAt))
}

// remembers reports whether a process that has lost a whole family of backends had heard, just
// before, that node m carries backend b. It must then suspect itself, even if it loses m too.
func (s *simulation) remembers(p *simProcess, m, b int, carries func(*world) bool) bool {
	first := familyOfBackend(b) * backendsPerFamily
	cutAt := s.since(time.Now(), func(w *world) bool { return !slices.Contains(w.nodes[p.node].lost[first:][:backendsPerFamily], false) })
	heardSince := s.since(cutAt.Add(-1), func(w *world) bool { return w.inTouch(p.node, m) })
	known := time.Since(cutAt) + learnTime
	return known > learnTime && known < lostPeerRetention && cutAt.Sub(heardSince) >= learnTime && time.Since(p.started) >= known &&
		s.throughout(known, carries) && s.readyFor(m, known)
}

// checkRoutesKept is for a process that has just replaced one that was killed.
func (s *simulation) checkRoutesKept(n int, before []netip.Addr) {
	now := s.processes[n].Verdict.Current().Announced
	if slices.ContainsFunc(before, func(vip netip.Addr) bool { return !slices.Contains(now, vip) }) {
		s.fail("node %d announced %v before it was killed, and now %v", n, before, now)
	}
}

// pass lets time pass.
//
// The rule: a VIP that some node could serve stays routed.
func (s *simulation) pass(period time.Duration) {
	for end := time.Now().Add(period); time.Now().Before(end) && !s.t.Failed(); time.Sleep(samplePeriod) {
		s.noteReadiness()
		for family, vip := range simVIPs {
			var able []int
			if s.announcers(family) == nil {
				able = s.nodesWhere(func(n int) bool {
					return !s.keptOut(n) && s.throughout(settleTime, func(w *world) bool { return s.canServe(w, n, family) })
				})
			}
			if able == nil {
				s.routedAt[family] = time.Now()
			} else if time.Since(s.routedAt[family]) > s.allowedGap() {
				s.fail("no node announces %s, which nodes %v could serve", vip, able)
			}
		}
	}
}

// allowedGap is longer after a peer is lost. A node that has left the traffic to that peer has yet
// to find out.
func (s *simulation) allowedGap() time.Duration {
	now := s.now()
	if s.throughout(settleTime, func(w *world) bool {
		return s.nodesWhere(func(n int) bool {
			return w.nodes[n].state != now.nodes[n].state || w.nodes[n].muteTo != now.nodes[n].muteTo
		}) == nil
	}) {
		return handoverGap
	}
	return lostPeerGap
}

// settle waits until the fleet must have come to rest, and checks where.
func (s *simulation) settle() {
	s.pass(settleTime)
	rest := s.describe()
	for end := time.Now().Add(quietTime); time.Now().Before(end) && !s.t.Failed(); {
		s.pass(samplePeriod)
		if now := s.describe(); now.forNewFlows() != rest.forNewFlows() {
			s.fail("the fleet does not come to rest: it goes from\n%s\nto", rest)
		}
	}
	if !s.t.Failed() {
		s.checkRoutes()
		s.checkResets()
		s.checkLostBackends()
	}
}

// outlook is what the nodes that run do with traffic.
type outlook [maxNodes]struct {
	runs      bool
	announces [2]bool
	backends  [backendCount]pool.BackendState
}

func (s *simulation) describe() (o outlook) {
	for n, p := range s.processes[:s.size] {
		if s.now().nodes[n].state == running {
			o[n].runs, o[n].announces = true, [2]bool{s.attracts(n, 0), s.attracts(n, 1)}
			for _, member := range p.view.Load().Members {
				o[n].backends[backendAt(member.Addr)] = member.State
			}
		}
	}
	return o
}

// forNewFlows leaves out whether old flows are reset, which a timeout may yet change.
func (o outlook) forNewFlows() outlook {
	for n := range o {
		for b, state := range o[n].backends {
			o[n].backends[b] = min(state, pool.Draining)
		}
	}
	return o
}

func (o outlook) String() (text string) {
	for n, node := range o {
		if node.runs {
			text += fmt.Sprintf("\tnode %d announces IPv4: %t, IPv6: %t; its backends:", n, node.announces[0], node.announces[1])
			for _, state := range node.backends {
				text += " " + [...]string{pool.Serving: "serving", pool.Draining: "draining", pool.Failing: "failing", pool.Ended: "reset"}[state]
			}
			text += "\n"
		}
	}
	return text
}

// delivers reports whether some of the new connections that come to node n get an answer.
func (s *simulation) delivers(n, family int) bool {
	w, view := s.now(), s.processes[n].view.Load()
	pickers := view.Pools["app"]
	picker := [...]*balance.Picker{pickers.IPv4, pickers.IPv6}[family]
	if s.mode == "ipip" {
		picker = pickers.Tunnel
	}
	for hash := range uint64(100) {
		if id, ok := picker.PickStateless(balance.Request{FlowHash: hash * 0x9e3779b97f4a7c15}); ok {
			if b := backendAt(view.Members[id].Addr); !w.nodes[n].lost[b] && w.backends[b].serves() {
				return true
			}
		}
	}
	return false
}

// couldReplace is an exception: keepalived moves all VIPs together, and the active node makes way
// only for one that is as well off in every family of backends.
func (s *simulation) couldReplace(m, n int) bool {
	w := &s.now().world
	return !s.keepalived || !slices.ContainsFunc([]int{0, 1}, func(family int) bool {
		return s.reaches(w, n, family) && !s.reaches(w, m, family) || s.seesHealthy(w, n, family) && !s.seesHealthy(w, m, family)
	})
}

// reaches reports whether node n finds enough of one family's backends healthy to stay out of panic.
func (s *simulation) reaches(w *world, n, family int) bool {
	passing := 0
	for b, truth := range w.backends {
		if familyOfBackend(b) == family && truth == healthy && !w.nodes[n].lost[b] {
			passing++
		}
	}
	return passing > 0 && 100*passing >= backendsPerFamily*s.panicThreshold
}

func (s *simulation) checkRoutes() {
	w := &s.now().world
	for family, vip := range simVIPs {
		announcers := s.announcers(family)
		able := s.nodesWhere(func(n int) bool { return s.canServe(w, n, family) && !s.keptOut(n) })
		if s.keepalived && announcers != nil {
			able = nil // whether the active node must make way is decided below
		}
		if able != nil && !slices.ContainsFunc(announcers, func(n int) bool { return s.delivers(n, family) }) {
			s.fail("nodes %v could serve %s, and none that announces it does", able, vip)
		}
		for _, n := range announcers {
			better := s.nodesWhere(func(m int) bool {
				return w.inTouch(n, m) && s.seesHealthy(w, m, family) && !s.keptOut(m) && s.couldReplace(m, n)
			})
			switch {
			case w.nodes[n].drained:
				s.fail("node %d announces %s, though it is drained", n, vip)
			case better != nil && !s.delivers(n, family):
				s.fail("node %d announces %s and cannot serve it, while nodes %v could", n, vip, better)
			}
		}
	}
}

// checkLostBackends is for a fleet whose nodes all know of each other, and are not cut off.
//
// The rule: a node leaves its traffic to those that have lost no backend, if they are enough.
func (s *simulation) checkLostBackends() {
	w := &s.now().world
	takers := s.nodesWhere(w.takesTraffic)
	for _, n := range takers {
		if !s.reaches(w, n, 0) || !s.reaches(w, n, 1) || slices.ContainsFunc(takers, func(m int) bool { return !w.inTouch(n, m) }) || s.keptOut(n) {
			return
		}
	}
	for family, vip := range simVIPs {
		backends := s.backendsOf(family)
		if s.keepalived {
			backends = everyBackend
		}
		losers := s.nodesWhere(func(n int) bool {
			return w.takesTraffic(n) && slices.ContainsFunc(backends, func(b int) bool {
				return w.nodes[n].lost[b] && w.backends[b] == healthy && slices.ContainsFunc(takers, func(m int) bool { return w.carries(m, b) })
			})
		})
		enough := 2*len(losers) <= len(takers) || s.keepalived && len(losers) < len(takers)
		for _, n := range takers {
			lost := slices.Contains(losers, n)
			saysSo := slices.ContainsFunc(s.processes[n].Verdict.Current().Node.Reasons, func(r admin.Reason) bool { return r.Code == "backends_lost" })
			switch attracts := s.attracts(n, family); {
			case attracts && lost && enough:
				s.fail("node %d keeps %s, though of nodes %v only %v have lost backends", n, vip, takers, losers)
			case attracts && lost && !saysSo:
				s.fail("node %d does not say that it has lost backends", n)
			case !attracts && (!lost || !enough) && !s.keepalived:
				s.fail("node %d withdraws %s, though of nodes %v, %v have lost backends", n, vip, takers, losers)
			}
		}
	}
}

// checkResets has the clients of a dead backend told, so that they do not hang. There are two
// exceptions. A pool in panic ignores health. And a node that has lost both a peer and a family
// of backends cannot tell whether the fault is its own.
func (s *simulation) checkResets() {
	w := s.now()
	for n, node := range s.describe() {
		missesPeer := s.nodesWhere(func(m int) bool { return !w.inTouch(n, m) }) != nil
		for b, state := range node.backends {
			excused := state == pool.Serving && s.panicThreshold > 0 || missesPeer && !s.reaches(&w.world, n, familyOfBackend(b))
			if node.runs && w.backends[b] == dead && state != pool.Ended && !excused {
				s.fail("node %d does not reset the flows of backend %d, which is dead", n, b)
			}
		}
	}
}

// checkAgreement is for a fleet in which everything has been mended.
func (s *simulation) checkAgreement() {
	for n, p := range s.processes[:s.size] {
		if s.t.Failed() {
			return
		}
		alive := slices.DeleteFunc(p.Fleet.Status().Peers, func(peer admin.Peer) bool {
			return peer.State != admin.PeerAlive || peer.Flows != admin.FlowSyncCurrent
		})
		switch v := p.Verdict.Current(); {
		case v.Node.State != admin.Serving || len(v.Announced) != len(simVIPs):
			s.fail("node %d announces %v, and is %s: %v", n, v.Announced, v.Node.State, v.Node.Reasons)
		case len(alive) != s.size-1:
			s.fail("node %d has only these peers: %v", n, alive)
		case p.Pools.TableDigest() != s.processes[0].Pools.TableDigest():
			s.fail("node %d has other Maglev tables than node 0", n)
		}
	}
}
