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

// nodesRig is a fleet for one test, with a configuration for each member.
type nodesRig struct {
	*site.Fleet
	t          *testing.T
	families   []site.Family
	configs    map[*site.Member]site.Config
	client     backend.Client
	birdCtl    string
	keepalived map[*site.Member]*lab.Process
}

func newNodesRig(t *testing.T, options site.Options, members int, families ...site.Family) *nodesRig {
	t.Helper()
	withoutOffload(t)
	t.Parallel()
	options.Queues = 1
	f, err := site.BuildFleet(labtest.New(t), options, members, binary)
	labtest.Check(t, err)
	r := &nodesRig{Fleet: f, t: t, families: families, configs: map[*site.Member]site.Config{}, client: backend.Client{Host: f.Client.Host}}
	r.keepalived = map[*site.Member]*lab.Process{}
	for _, m := range f.Members {
		config := f.MemberConfig(m, families...)
		config.Dataplane["max_flows"], config.More = 10_000, site.Keys{}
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

func (r *nodesRig) check(err error) {
	r.t.Helper()
	labtest.Check(r.t, err)
}

func (r *nodesRig) start(members ...*site.Member) {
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

func (r *nodesRig) reload(members ...*site.Member) {
	r.t.Helper()
	for _, m := range members {
		r.check(m.Fwd.Reload(r.t.Context(), r.configs[m]))
	}
}

func (r *nodesRig) command(m *site.Member, args ...string) string {
	r.t.Helper()
	said, err := m.Fwd.Command(r.t.Context(), args...)
	r.check(err)
	return said
}

func (r *nodesRig) status(m *site.Member) admin.Status {
	r.t.Helper()
	status, err := m.Fwd.Status(r.t.Context())
	r.check(err)
	return status
}

func (r *nodesRig) awaitStatus(m *site.Member, what string, met func(admin.Status) bool) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if !met(r.status(m)) {
			return fmt.Errorf("the status of %s does not show %s", m.Name, what)
		}
		return nil
	})
}

// bgp returns a member's bgp section, to be changed.
func (r *nodesRig) bgp(m *site.Member) site.Keys { return r.configs[m].More["bgp"].(site.Keys) }

const birdBase = `log stderr all;
router id 10.0.0.1;
protocol device {}
protocol kernel { ipv4 { export where source = RTS_BGP; }; merge paths on; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; merge paths on; }
`

// startBIRD has the router learn the VIPs from sessions with these options, and
// gives each member the configuration for them. A session is called after its
// member's index and its family, as in n0_ipv4.
func (r *nodesRig) startBIRD(options string) {
	r.t.Helper()
	var sessions strings.Builder
	for i, m := range r.Members {
		r.configs[m].More["bgp"] = r.BGP(r.families...)
		for _, family := range r.families {
			fmt.Fprintf(&sessions, "protocol bgp n%d_%s { local as %d; neighbor %s as %d; passive; error wait time 1, 1; %s %s { import all; export none; }; }\n",
				i, family, site.RouterASN, m.Addrs[family], site.FleetASN, options, family)
		}
	}
	r.runBIRD(sessions.String())
}

func (r *nodesRig) runBIRD(protocols string) {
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

func (r *nodesRig) birdc(command string) string {
	r.t.Helper()
	said, err := r.Router.Run(exec.CommandContext(r.t.Context(), "birdc", "-s", r.birdCtl, command))
	if err != nil {
		r.t.Fatalf("birdc %s: %v\n%s", command, err, said)
	}
	return said
}

func (r *nodesRig) checkRoutes(members ...*site.Member) (err error) {
	for _, family := range r.families {
		err = errors.Join(err, r.CheckRoute(family, members...))
	}
	return err
}

// awaitRoutes waits until the router's kernel sends the VIPs to exactly these members.
func (r *nodesRig) awaitRoutes(members ...*site.Member) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error { return r.checkRoutes(members...) })
}

const crowdSize = 200

// gather opens the connections that must survive, half in each family.
func (r *nodesRig) gather(vip site.Addrs) *backend.Crowd {
	r.t.Helper()
	crowd, err := r.client.Gather(r.t.Context(), crowdSize, vip.Port(site.IPv4, backend.EchoPort), vip.Port(site.IPv6, backend.EchoPort))
	r.check(err)
	r.t.Cleanup(crowd.Close)
	r.survive(crowd, "no event", func() {})
	return crowd
}

// survive runs an event, which returns once traffic has its new way, and expects
// every connection to go on. docs/fleet.md has the times that it logs.
func (r *nodesRig) survive(crowd *backend.Crowd, name string, event func()) {
	r.t.Helper()
	began := time.Now()
	event()
	took := time.Since(began)
	stall, err := crowd.Check(r.t.Context())
	if err != nil {
		r.t.Fatalf("after %s: %v", name, err)
	}
	r.t.Logf("%s: settled in %.2f s, longest stall %.2f s", name, took.Seconds(), stall.Seconds())
}

func (r *nodesRig) share() {
	for m, config := range r.configs {
		maps.Copy(config.More, r.Sharing(m, site.IPv4))
	}
}
