package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// awaitCachedFlowMoved keeps a UDP flow too busy to leave the cache by itself, until
// another backend answers it.
func (r *rig) awaitCachedFlowMoved(flow *backend.Flow) {
	r.t.Helper()
	from := flow.Name
	labtest.Eventually(r.t, func() error {
		r.check(flow.Echo())
		if flow.Name == from {
			return fmt.Errorf("%s still has the flow", from)
		}
		return nil
	})
}

func TestCachedFlowIsCountedExactly(t *testing.T) {
	eachCached(t, site.AllModes, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		const exchanges, size = 300, 100
		r.start()
		flow := r.open("udp", r.echo())
		want := r.serviceStatus("udp-echo").Traffic
		for range exchanges {
			r.check(flow.Exchange(make([]byte, size)))
		}
		length := uint64(r.ipHeaderSize() + udpHeaderSize + size)
		want.PacketsIn, want.BytesIn = want.PacketsIn+exchanges, want.BytesIn+exchanges*length
		if !r.Mode.Direct() {
			greeting := uint64(len(flow.String()) + 1)
			want.PacketsOut, want.BytesOut = want.PacketsOut+exchanges, want.BytesOut+exchanges*(length+greeting)
		}
		labtest.Eventually(t, func() error {
			service, server := r.serviceStatus("udp-echo").Traffic, r.status().Pools[0].Backends[0].Traffic
			if service != want || server != want {
				return fmt.Errorf("the service has %+v and the backend %+v, want %+v", service, server, want)
			}
			return nil
		})
		status := r.status()
		all, byWorkers := want.PacketsIn+want.PacketsOut, workerFrames(status)
		if cached := status.Events[packetsOffloaded]; cached < all/2 || cached+byWorkers != all {
			t.Errorf("of %d packets the cache took %d and the workers %d", all, cached, byWorkers)
		}
	})
}

func TestCachedFlowLivesWhileBusyAndExpiresWhenIdle(t *testing.T) {
	eachCached(t, []site.Mode{site.FullNAT, site.IPIP}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		const idle = 2 * time.Second
		r.config.Services["tcp-echo"]["idle_timeout"] = idle.String()
		r.config.Services["udp-echo"]["idle_timeout"] = idle.String()
		r.start()
		flows := []*backend.Flow{r.open("tcp", r.echo()), r.open("udp", r.echo())}
		for pace, end := time.Tick(10*time.Millisecond), time.Now().Add(2*idle); time.Now().Before(end); <-pace {
			r.expectAlive(flows...)
		}
		status := r.status()
		if made := status.Pools[0].Backends[0].FlowsTotal; made != 2 || status.Flows.Tracked != 2 || status.Flows.OffloadEntries < 2 {
			t.Errorf("two busy flows were set up %d times, and the table has %+v", made, status.Flows)
		}
		r.awaitStatus("an empty table and cache", func(s admin.Status) bool { return tableEmpty(s) && s.Flows.OffloadEntries == 0 })
	})
}

func TestCachedFlowsRunUntilTheDrainTimeout(t *testing.T) {
	eachCached(t, []site.Mode{site.NAT, site.GUE}, site.Options{Backends: 2}, func(t *testing.T, r *rig) {
		const timeout = time.Second
		r.pool()["drain_timeout"] = timeout.String()
		r.start()
		flow := r.open("udp", r.echo())
		r.awaitCached(flow)
		began := time.Now()
		r.backendCommand("drain", r.Backend(flow.Name).Addrs[r.OuterFamilies(r.family)[0]].String())
		r.awaitCachedFlowMoved(flow)
		if lasted := time.Since(began); lasted < timeout {
			t.Errorf("the flow moved after %s, before the drain's timeout", lasted)
		}
	})
}

func TestCachedFlowLeavesABackendThatIsDown(t *testing.T) {
	eachCached(t, []site.Mode{site.DSR, site.FullNAT}, site.Options{Backends: 2}, func(t *testing.T, r *rig) {
		// Only the checked port closes, so a stale entry would go on working.
		const port = 9098
		closers := map[string]func() error{}
		for _, b := range r.Backends {
			listener, err := b.Listen("tcp", r.at(b.Addrs, port).String())
			r.check(err)
			defer listener.Close()
			closers[b.Name] = listener.Close
		}
		r.pool()["health"] = site.Keys{"port": port, "interval": "100ms", "timeout": "2s", "rise": 1, "fall": 2}
		r.start()
		for _, name := range site.Addresses(r.Backends, r.family) {
			_, err := r.fwd.AwaitState(t.Context(), labtest.Timeout, name, "up")
			r.check(err)
		}
		flow := r.open("udp", r.echo())
		r.awaitCached(flow)
		r.check(closers[flow.Name]())
		r.awaitCachedFlowMoved(flow)
	})
}

func TestCachedFlowFollowsNextHopMACChange(t *testing.T) {
	eachCached(t, []site.Mode{site.GRE, site.NAT}, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		r.config.Dataplane["neighbor_refresh"] = "1s"
		r.start()
		flow := r.open("udp", r.echo())
		r.awaitCached(flow)
		r.changeMACSilently(r.nextHop())
		r.awaitAnswerWhileBusy(flow)
	})
}

// awaitAnswerWhileBusy sends too often for a stale entry to leave the cache by itself.
func (r *rig) awaitAnswerWhileBusy(flow *backend.Flow) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		_, err := flow.Conn.Write([]byte("anybody?"))
		r.check(errors.Join(err, flow.Conn.SetReadDeadline(time.Now().Add(50*time.Millisecond))))
		_, err = flow.Conn.Read(make([]byte, 256))
		r.check(flow.Conn.SetDeadline(time.Time{}))
		return err
	})
}

func TestOffloadNeedsAVethPeerThatAcceptsXDPFrames(t *testing.T) {
	const warning = "forwarding without offload"
	eachCached(t, []site.Mode{site.FullNAT, site.IPIP}, site.Options{Backends: 1, TwoArmed: true}, func(t *testing.T, r *rig) {
		setPeers := func(take bool) {
			for _, port := range r.BalancerPorts {
				r.check(port.AcceptXDPFrames(take))
			}
		}
		awaitInterfaces := func(offload bool, warnings int) {
			r.awaitStatus(fmt.Sprintf("offload %t and %d warnings", offload, warnings), func(s admin.Status) bool {
				return s.Interfaces[0].Offload == offload && s.Interfaces[1].Offload == offload && strings.Count(r.fwd.Output(), warning) == warnings
			})
		}
		setPeers(false)
		r.start()
		awaitInterfaces(false, 2)
		awaitOutput(t, r.fwd, "turn its GRO on")
		stream := r.open("tcp", r.echo())
		r.transfer(r.web(), megabyte)
		if s := r.status(); s.Flows.OffloadEntries != 0 || s.Events[packetsOffloaded] != 0 {
			t.Errorf("the cache is in use: %+v, %v", s.Flows, s.Events)
		}

		setPeers(true)
		awaitInterfaces(true, 2)
		r.awaitCached(stream)
		datagrams := r.open("udp", r.echo())
		r.keepBusy(datagrams)

		// Datagrams are not repeated, so one that vanished would show.
		setPeers(false)
		awaitInterfaces(false, 4)
		r.keepBusy(datagrams)
		r.keepBusy(stream)
	})
}
