package e2e

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// A connection gets a flow with its first packet after its slot has moved. So only one that
// stays silent from before a change until after an event shows that the earlier owner was kept.

// outlastsTheTest is an idle timeout under which no earlier owner is forgotten.
const outlastsTheTest = time.Hour

func (r *rig) trackOnChange(idle time.Duration) {
	for _, service := range r.config.Services {
		service["tracking"], service["idle_timeout"] = "on_change", idle.String()
	}
}

// openCohort opens so many flows that any change of the pool is all but sure to move some.
func (r *rig) openCohort() []*backend.Flow {
	r.t.Helper()
	return append(r.openMany("tcp", 24), r.openMany("udp", 12)...)
}

// keepTalking uses flows in the background, none of which may break or move.
func (r *rig) keepTalking(flows []*backend.Flow) (stop func()) {
	return r.repeat(func() error {
		for _, flow := range flows {
			before := flow.Identity
			if err := flow.Echo(); err != nil || flow.Identity != before {
				return errors.Join(fmt.Errorf("the %s flow to %s is now at %s", flow.Conn.LocalAddr().Network(), before, flow.Name), err)
			}
		}
		time.Sleep(250 * time.Millisecond)
		return nil
	})
}

// awaitUnsettled waits until each service has at most that many unsettled slots.
func (r *rig) awaitUnsettled(most int) {
	r.t.Helper()
	r.awaitStatus(fmt.Sprint("at most ", most, " unsettled slots"), func(s admin.Status) bool {
		return !slices.ContainsFunc(s.Services, func(service admin.Service) bool { return service.UnsettledSlots > most })
	})
}

// awaitInXDP waits, if offload is on, until a flow's packets pass no worker.
func (r *rig) awaitInXDP(flow *backend.Flow) {
	r.t.Helper()
	if r.Offload {
		r.awaitNoWorkerSees(func() { r.keepBusy(flow) })
	}
}

func TestUntrackedTrafficIsCountedShownAndBlocked(t *testing.T) {
	each(t, []site.Mode{site.DSR, site.GUE}, site.Options{Backends: 2}, func(t *testing.T, r *rig) {
		const idle = 2 * time.Second
		r.trackOnChange(idle)
		suspect := r.clientAt(30)
		r.client = r.clientAt(31)
		r.start()
		datagrams, other := r.openFrom(suspect, "udp", r.echo()), r.open("udp", r.echo())
		r.expectCountedWithoutFlows(datagrams)

		for _, filter := range [][]string{{"host", suspect.Source.Addr().String()}, nil} {
			p := r.startTrace(append([]string{"-c", fmt.Sprint(busyEchoes)}, filter...)...)
			if filter != nil {
				r.awaitInXDP(other)
			}
			r.keepBusy(datagrams)
			expectExit(t, p, 0, " forwarded")
			if seen := strings.Count(p.Output(), fmt.Sprintf("udp %s > %s length", datagrams.Local(), r.echo())); seen < busyEchoes {
				t.Errorf("trace %v shows %d of %d packets:\n%s", filter, seen, busyEchoes, p.Output())
			}
			r.awaitInXDP(datagrams)
		}

		stream, silent := r.openFrom(suspect, "tcp", r.echo()), r.open("tcp", r.echo())
		r.transfer(r.web(), megabyte)
		r.awaitInXDP(stream)
		server := r.Backend(silent.Name)
		if e := r.explain("tcp", silent.Local(), r.echo()); !e.Untracked || e.Flow != nil || e.Backend.Addr() != server.Addrs[r.family] {
			t.Errorf("a connection to %s is explained as %+v", server.Name, e)
		}
		expectText(t, r.command("status"), "tcp-echo: 0 unsettled slots")
		for _, s := range r.status().Services {
			if s.Tracking != "on_change" || s.FlowsTotal != 0 || s.PacketsIn == 0 {
				t.Errorf("with a stable pool, the status shows %+v", s)
			}
		}

		r.command("block", suspect.Source.Addr().String(), "--for", "1h")
		for _, flow := range []*backend.Flow{datagrams, stream} {
			before := r.status().Drops["blocked"]
			_, err := flow.Conn.Write([]byte("too late"))
			r.check(err)
			r.awaitStatus("a drop", func(s admin.Status) bool { return s.Drops["blocked"] > before })
			r.check(flow.Conn.SetReadDeadline(time.Now().Add(50 * time.Millisecond)))
			if n, _ := flow.Conn.Read(make([]byte, 1)); n > 0 {
				t.Errorf("the blocked client was answered over %s", flow.Conn.LocalAddr().Network())
			}
		}
		r.abort(stream.Conn)
		r.keepBusy(other)
		r.awaitInXDP(other)

		// Nothing but the idle timeout can tell fwd that the silent connection is over.
		began := time.Now()
		expectText(t, r.backendCommand("drain", r.backendName(server), "--wait"), "is drained")
		if waited := time.Since(began); waited < idle {
			t.Errorf("the drain ended after %s, within the idle timeout", waited)
		}
	})
}

// expectCountedWithoutFlows needs a UDP flow, and no other traffic.
func (r *rig) expectCountedWithoutFlows(flow *backend.Flow) {
	r.t.Helper()
	const exchanges, size = 200, 100
	add := func(t admin.Traffic) admin.Traffic {
		return admin.Traffic{PacketsIn: t.PacketsIn + exchanges, BytesIn: t.BytesIn + exchanges*uint64(r.ipHeaderSize()+udpHeaderSize+size)}
	}
	server, before := r.Backend(flow.Name), r.status()
	wantService, wantServer := add(r.serviceStatus("udp-echo").Traffic), add(r.backendStatus(server).Traffic)
	for range exchanges {
		r.check(flow.Exchange(make([]byte, size)))
	}
	labtest.Eventually(r.t, func() error {
		if service, shown := r.serviceStatus("udp-echo").Traffic, r.backendStatus(server).Traffic; service != wantService || shown != wantServer {
			return fmt.Errorf("the service has %+v and the backend %+v, want %+v and %+v", service, shown, wantService, wantServer)
		}
		return nil
	})
	after := r.status()
	byXDP, byWorkers := after.Events[packetsOffloaded]-before.Events[packetsOffloaded], workerFrames(after)-workerFrames(before)
	if byXDP+byWorkers != exchanges || r.Offload && byWorkers > 0 || !r.Offload && byXDP > 0 {
		r.t.Errorf("of %d packets XDP took %d and the workers %d", exchanges, byXDP, byWorkers)
	}
}

func TestUntrackedConnectionsSurviveOverlappingChanges(t *testing.T) {
	each(t, []site.Mode{site.IPIP, site.DSR}, site.Options{Backends: 5}, func(t *testing.T, r *rig) {
		r.trackOnChange(3 * time.Second)
		r.pool()["health"], r.config.Dataplane["timeouts"] = healthzCheck(), site.Keys{"closing": "500ms"}
		drained, doomed := r.Backends[1], r.Backends[2]
		setWeights := func(weights ...int) { // 0 leaves a backend out
			var backends []site.Keys
			for i, weight := range weights {
				if weight > 0 {
					backends = append(backends, site.Keys{"address": r.backendName(r.Backends[i]), "weight": weight})
				}
			}
			r.pool()["backends"] = backends
		}
		var held []*backend.Flow
		var stops []func()
		holdMore := func() {
			flows := slices.DeleteFunc(r.openCohort(), func(f *backend.Flow) bool { return f.Name == doomed.Name })
			held, stops = append(held, flows...), append(stops, r.keepTalking(flows))
		}
		setWeights(1, 1, 1)
		r.start()
		r.awaitBackendState("up", r.Backends[:3]...)
		holdMore()
		for _, weights := range [][]int{{1, 1, 1, 1}, {0, 1, 1, 1}, {0, 4, 1, 2}, {1, 1, 1, 1}} {
			setWeights(weights...)
			r.reload()
			holdMore()
		}
		r.pool()["slow_start"] = "1s"
		setWeights(0, 1, 1, 1, 2)
		r.reload()
		r.awaitBackendState("up", r.Backends[4])
		holdMore()
		wait := r.startDrainWait(r.backendName(drained))
		doomed.Server.Kill()
		r.awaitBackendState("down", doomed)
		r.awaitServing(r.Backends[3:]...)
		holdMore()

		// Once the earlier owners are forgotten, the flows alone keep these connections in place.
		r.awaitUnsettled(len(held))
		for _, stop := range stops {
			stop()
		}
		r.expectAlive(held...)
		if s, shown := r.serviceStatus("tcp-echo"), r.backendStatus(drained); s.UnsettledSlots == 0 || shown.State != "draining" {
			t.Errorf("with connections open, %d slots are unsettled and the backend is %s", s.UnsettledSlots, shown.State)
		}
		for _, flow := range held {
			r.check(flow.Close())
		}
		expectExit(t, wait, 0, "is drained")
		r.awaitUnsettled(0)
		r.awaitStatus("an empty flow table", tableEmpty)
		r.awaitInXDP(r.openCohort()[0])
		if s := r.status(); !tableEmpty(s) {
			t.Errorf("the settled pool has %d flows", s.Flows.Tracked)
		}
	})
}

// upgradeAround runs an event after the predecessor has started its successor, and before that runs.
func (r *rig) upgradeAround(event func()) {
	r.t.Helper()
	script := r.instancePath("held")
	text := fmt.Sprintf("#!/bin/sh\ntouch $0.waits\nwhile [ -e $0.waits ]; do sleep 0.02; done\nexec '%s' \"$@\"\n", binary)
	r.check(os.WriteFile(script, []byte(text), 0o700))
	upgraded := make(chan error, 1)
	go func() { _, err := r.fwd.Command(r.t.Context(), "upgrade", "--binary", script); upgraded <- err }()
	labtest.Eventually(r.t, func() error { _, err := os.Stat(script + ".waits"); return err })
	event()
	r.check(os.Remove(script + ".waits"))
	r.check(<-upgraded)
	r.check(r.fwd.AwaitSuccessor(r.t.Context()))
}

func TestUntrackedConnectionsSurviveUpgradesAndRestarts(t *testing.T) {
	released := releasedBinary(t)
	each(t, []site.Mode{site.DSR, site.GRE}, site.Options{Backends: 5}, func(t *testing.T, r *rig) {
		b := r.Backends
		r.pool()["health"], r.pool()["panic_threshold"], r.fwd.Binary = healthzCheck(), 0, released
		r.config.Services["udp-echo"]["idle_timeout"] = outlastsTheTest.String()
		b[2].Server.SetHealthy(false)
		r.useBackends(b[0], b[2])
		r.start()
		r.awaitBackendState("down", b[2])
		r.awaitServing(b[0])
		awake := r.openCohort()
		r.expectAlive(awake...)
		r.useBackends(b[:3]...) // so that the release hands over flows that are not at their slots' owners
		r.reload()
		r.awaitBackendState("up", b[1])
		r.trackOnChange(outlastsTheTest)
		r.check(r.fwd.WriteConfig(r.config))
		r.upgradeFromRelease()
		r.awaitUnsettled(len(awake))
		r.expectAlive(awake...)

		echoFlows := func() int { return r.serviceStatus("tcp-echo").TrackedFlows + r.serviceStatus("udp-echo").TrackedFlows }
		silent := [][]*backend.Flow{r.openCohort(), r.openCohort(), r.openCohort(), r.openCohort()}
		if made := echoFlows(); made > 2*len(awake) {
			t.Fatalf("%d flows are tracked before any change", made)
		}
		wake := func(after string) {
			t.Log("after", after)
			awake, silent = slices.Concat(awake, silent[0], r.openCohort()), silent[1:]
			r.expectAlive(awake...)
			r.expectAlive(awake...) // only a second datagram gets its flow saved
		}

		r.upgradeAround(func() {
			b[2].Server.SetHealthy(true)
			r.awaitBackendState("up", b[2])
			awake = append(awake, r.openCohort()...)
		})
		wake("an upgrade during which a backend returned")

		r.useBackends(b[1:4]...)
		r.reload()
		r.upgrade()
		wake("a change and an upgrade")

		r.useBackends(b[1:]...)
		r.reload()
		awake = append(awake, r.openMany("tcp", 24)...)
		r.awaitSavedFlows(echoFlows())
		r.kill()
		r.useBackends(b[2:]...)
		r.start()
		wake("a change, a crash, and a change during the outage")

		r.useBackends(b[3:]...)
		r.stopAndStart()
		wake("a clean restart with a change")
	})
}

func TestUntrackedConnectionsMoveToANodeThatJoinedLater(t *testing.T) {
	t.Parallel()
	for i, mode := range []site.Mode{site.IPIP, site.DSR} {
		family := site.IPv4
		if !inThisPass(i, false) {
			family = site.IPv6
		}
		t.Run(fmt.Sprintf("%s/%s", mode, family), func(t *testing.T) {
			s := newSyncRigWith(t, site.Options{Mode: mode, Offload: offloadEverywhere}, family, 2)
			a, b := s.nodes[0], s.nodes[1]
			a.trackOnChange(outlastsTheTest)
			b.trackOnChange(outlastsTheTest)
			a.useBackends(s.Backends[:2]...)
			a.join()
			silent := s.openCohort()
			a.useBackends(s.Backends[1:]...)
			a.reload()
			later := s.openCohort()
			s.expectAlive(later...)

			b.useBackends(s.Backends[1:]...) // it never had the first backend
			b.join()
			if got, want := b.serviceStatus("tcp-echo").UnsettledSlots, a.serviceStatus("tcp-echo").UnsettledSlots; got < want || want == 0 {
				t.Errorf("the new node has %d unsettled slots, and the old one %d", got, want)
			}
			old := silent[slices.IndexFunc(silent, func(f *backend.Flow) bool { return f.Name == s.Backends[0].Name })]
			if e := b.explain(old.Conn.LocalAddr().Network(), old.Local(), s.echo()); e.Untracked || e.EarlierOwner != s.Backends[0].Addrs[family] {
				t.Errorf("a connection to the removed backend is explained as %+v", e)
			}
			s.routeTo(b)
			a.crash()
			s.expectAlive(append(silent, later...)...)
		})
	}
}

func TestUntrackedConnectionsSurviveAFloodDuringAChange(t *testing.T) {
	each(t, []site.Mode{site.DSR, site.IPIP}, site.Options{Backends: 4}, func(_ *testing.T, r *rig) {
		const capacity = 1000
		r.trackOnChange(outlastsTheTest)
		r.config.Dataplane["max_flows"] = capacity
		r.useBackends(r.Backends[:2]...)
		r.start()
		silent, flows := r.openCohort(), r.openMany("tcp", 24)
		r.useBackends(r.Backends[1:3]...)
		r.reload()
		flows = append(flows, r.openMany("tcp", 24)...) // their flows are all that knows their backends

		stop := r.startSYNFlood(r.echo())
		r.awaitStatus("a flood of five times the table", func(admin.Status) bool { return r.serviceStatus("tcp-echo").PacketsIn > 5*capacity })
		flows = append(flows, r.openMany("tcp", 24)...)
		r.expectAlive(flows...)
		r.useBackends(r.Backends[1:]...)
		r.reload()
		flows = append(flows, r.openMany("tcp", 24)...)
		r.expectAlive(flows...)
		stop()
		r.awaitEvent("flows_evicted")
		r.awaitEmptyRings()
		r.expectAlive(append(silent, flows...)...)
	})
}

func TestUntrackedTunnelFollowsALearnedMTU(t *testing.T) {
	each(t, []site.Mode{site.IPIP}, site.Options{Backends: 1, Offload: true}, func(t *testing.T, r *rig) {
		r.trackOnChange(outlastsTheTest)
		transferWithLowMTUAtTheBackend(t, r)
		// While XDP does not know the MTU, it sends this on for the gateway to refuse.
		large := r.udpPacket(packetSpec{from: r.at(r.Client.Addrs, 4000), to: r.echo()}, r.payloadForPacketSize(1400))
		w, before := r.tapBalancer(), r.status().Drops["too_big"]
		r.awaitStatus("that fwd itself refuses a large packet", func(s admin.Status) bool {
			w.inject(large)
			return s.Drops["too_big"] > before
		})
		r.awaitInXDP(r.open("udp", r.echo()))
	})
}

func TestCheckRefusesOnChangeWithLeastConn(t *testing.T) {
	t.Parallel()
	file := smallFile + "    tracking: on_change\n"
	if got := runCLI(t, file, "check", "-c", "fwd.yaml"); got.code != 0 {
		t.Errorf("with maglev: %+v", got)
	}
	got := runCLI(t, strings.Replace(file, "    backends:", "    policy: least_conn\n    backends:", 1), "check", "-c", "fwd.yaml")
	if got.code != 1 {
		t.Errorf("with least_conn: %+v", got)
	}
	expectOneLine(t, got.stdout+got.stderr, "fwd.yaml:13: ", "least_conn", "only a flow can remember", "use maglev or source_hash")
}
