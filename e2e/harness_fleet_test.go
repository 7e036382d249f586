package e2e

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// fleetRig is a fleet for one test, with a configuration for each member.
type fleetRig struct {
	fleetNetwork
	t          *testing.T
	families   []site.Family
	configs    map[*site.Member]site.Config
	client     backend.Client
	birdCtl    string
	keepalived map[*site.Member]*lab.Process
}

func newFleetRig(t *testing.T, options site.Options, members int, families ...site.Family) *fleetRig {
	t.Helper()
	withoutOffload(t)
	t.Parallel()
	options.Queues = 1
	f, err := site.BuildFleet(labtest.New(t), options, members, binary)
	labtest.Check(t, err)
	r := &fleetRig{fleetNetwork: fleetNetwork{f}, t: t, families: families, configs: map[*site.Member]site.Config{}, client: backend.Client{Host: f.Client.Host}}
	r.keepalived = map[*site.Member]*lab.Process{}
	for _, m := range f.Members {
		config := f.MemberConfig(m, families...)
		config.Dataplane["max_flows"], config.Extra = 10_000, site.Keys{}
		r.configs[m] = config
	}
	t.Cleanup(func() {
		for _, m := range f.Members {
			if t.Failed() && m.Fwd.Process != nil {
				status, _ := m.Fwd.Command(context.Background(), "status")
				t.Logf("%s:\n%s\n%s", m.Name, status, m.Fwd.Output())
			}
		}
	})
	return r
}

func (r *fleetRig) check(err error) {
	r.t.Helper()
	labtest.Check(r.t, err)
}

func (r *fleetRig) start(members ...*site.Member) {
	r.t.Helper()
	errs := make([]error, len(members))
	var starting sync.WaitGroup
	for i, m := range members {
		r.check(m.Fwd.WriteConfig(r.configs[m]))
		starting.Go(func() { errs[i] = m.Fwd.Start(r.t.Context()) })
	}
	starting.Wait()
	r.check(errors.Join(errs...))
}

func (r *fleetRig) reload(members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.check(m.Fwd.Reload(r.t.Context(), r.configs[m]))
	}
}

func (r *fleetRig) command(m *site.Member, args ...string) string {
	r.t.Helper()
	output, err := m.Fwd.Command(r.t.Context(), args...)
	r.check(err)
	return output
}

func (r *fleetRig) status(m *site.Member) admin.Status {
	r.t.Helper()
	status, err := m.Fwd.Status(r.t.Context())
	r.check(err)
	return status
}

func (r *fleetRig) awaitStatus(m *site.Member, what string, met func(admin.Status) bool) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if !met(r.status(m)) {
			return fmt.Errorf("the status of %s does not show %s", m.Name, what)
		}
		return nil
	})
}

// bgp returns a member's bgp section, to be changed.
func (r *fleetRig) bgp(m *site.Member) site.Keys { return r.configs[m].Extra["bgp"].(site.Keys) }

const birdBase = `log stderr all;
router id 10.0.0.1;
protocol device {}
protocol kernel { ipv4 { export where source = RTS_BGP; }; merge paths on; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; merge paths on; }
`

// startBIRD has the router learn the VIPs from sessions with these options, and
// gives each member the configuration for them. A session is called after its
// member's index and its family, as in n0_ipv4.
func (r *fleetRig) startBIRD(options string) {
	r.t.Helper()
	r.runBIRD(r.birdSessions(options))
}

func (r *fleetRig) birdSessions(options string) string {
	var sessions strings.Builder
	for i, m := range r.Members {
		r.configs[m].Extra["bgp"] = r.BGPSection(r.families...)
		for _, family := range r.families {
			fmt.Fprintf(&sessions, "protocol bgp n%d_%s { local as %d; neighbor %s as %d; passive; error wait time 1, 1; %s %s { import all; export none; }; }\n",
				i, family, site.RouterASN, m.Addrs[family], site.FleetASN, options, family)
		}
	}
	return sessions.String()
}

func (r *fleetRig) runBIRD(protocols string) {
	r.t.Helper()
	labtest.RequireProgram(r.t, "bird")
	r.check(r.LeaveRoutingToBGP())
	dir := filepath.Dir(r.Members[0].Fwd.Socket) // short enough for a socket
	file := filepath.Join(dir, "bird.conf")
	r.birdCtl = filepath.Join(dir, "bird.ctl")
	r.check(os.WriteFile(file, []byte(birdBase+protocols), 0o600))
	bird, err := r.Router.Start(exec.Command("bird", "-f", "-c", file, "-s", r.birdCtl))
	r.check(err)
	logOnFailure(r.t, "BIRD", bird)
	awaitOutput(r.t, bird, "Started")
}

func (r *fleetRig) birdc(command string) string {
	r.t.Helper()
	output, err := r.Router.Run(exec.CommandContext(r.t.Context(), "birdc", "-s", r.birdCtl, command))
	if err != nil {
		r.t.Fatalf("birdc %s: %v\n%s", command, err, output)
	}
	return output
}

func (r *fleetRig) checkRoutes(members ...*site.Member) (err error) {
	for _, family := range r.families {
		err = errors.Join(err, r.CheckRoute(family, members...))
	}
	return err
}

// awaitRoutes waits until the router's kernel sends the VIPs to exactly these members.
func (r *fleetRig) awaitRoutes(members ...*site.Member) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error { return r.checkRoutes(members...) })
}

const busyConnCount = 200

// openBusyConns opens the connections that must survive, half in each family.
func (r *fleetRig) openBusyConns(vip site.Addrs) *backend.BusyConns {
	r.t.Helper()
	conns, err := r.client.OpenBusyConns(r.t.Context(), busyConnCount, vip.Port(site.IPv4, backend.EchoPort), vip.Port(site.IPv6, backend.EchoPort))
	r.check(err)
	r.t.Cleanup(conns.Close)
	r.expectSurvival(conns, "no event", func() {})
	return conns
}

// expectSurvival runs an event, which must return once traffic takes its new path,
// and expects every connection to go on. docs/fleet.md quotes the times that it
// logs.
func (r *fleetRig) expectSurvival(conns *backend.BusyConns, name string, event func()) {
	r.t.Helper()
	began := time.Now()
	event()
	took := time.Since(began)
	stall, err := conns.Check(r.t.Context())
	if err != nil {
		r.t.Fatalf("after %s: %v", name, err)
	}
	r.t.Logf("%s: settled in %.2f s, longest stall %.2f s", name, took.Seconds(), stall.Seconds())
}

func (r *fleetRig) enableFlowSync() {
	for m, config := range r.configs {
		maps.Copy(config.Extra, r.FleetSection(m, site.IPv4))
	}
}
