package e2e

import (
	"context"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// natModes are the modes in which replies pass through the balancer.
var natModes = []site.Mode{site.NAT, site.FullNAT}

// rig is a site and a fwd for one test, in one family. A test adjusts config,
// calls start, and then sends traffic. A method that meets an error ends the test.
type rig struct {
	*site.Site
	t      *testing.T
	family site.Family
	config site.Config
	fwd    *site.Fwd
	client backend.Client
}

// newRig also marks the test as parallel.
func newRig(t *testing.T, options site.Options, family site.Family) *rig {
	t.Helper()
	t.Parallel()
	options.Offload = options.Offload || offloadEverywhere
	s, err := site.Build(labtest.New(t), options)
	labtest.Check(t, err)
	fwd, err := site.NewFwd(s.Lab, s.Balancer.Host, binary)
	labtest.Check(t, err)
	r := &rig{Site: s, t: t, family: family, config: s.Config(family), fwd: fwd, client: backend.Client{Host: s.Client.Host}}
	t.Cleanup(r.finish)
	return r
}

// each runs a test for each of the modes and families, on a site with the given options.
func each(t *testing.T, modes []site.Mode, options site.Options, test func(*testing.T, *rig)) {
	t.Parallel()
	for i, mode := range modes {
		options := options
		options.Mode = mode
		for _, family := range site.Families {
			if inThisPass(i+int(family), options.TwoArmed) {
				t.Run(fmt.Sprintf("%s/%s", mode, family), func(t *testing.T) { test(t, newRig(t, options, family)) })
			}
		}
	}
}

var everyCase = flag.Bool("every-case", false, "run each mode in both families, and not in one for each pass")

// inThisPass splits the cases between the passes with and without offload, which
// halves the suite's time. Two-armed sites get the opposite half.
func inThisPass(number int, twoArmed bool) bool {
	return *everyCase || (number%2 == 0) != (offloadEverywhere != twoArmed)
}

// eachMode is each for every mode, on the default site.
func eachMode(t *testing.T, test func(*testing.T, *rig)) { each(t, site.Modes, site.Options{}, test) }

// eachLayout is each on a one-armed and on a two-armed site.
func eachLayout(t *testing.T, modes []site.Mode, test func(*testing.T, *rig)) {
	t.Parallel()
	t.Run("one-armed", func(t *testing.T) { each(t, modes, site.Options{}, test) })
	t.Run("two-armed", func(t *testing.T) { each(t, modes, site.Options{TwoArmed: true}, test) })
}

// finish makes the checks that end every test: no leaked frame, no panic, and a clean stop.
func (r *rig) finish() {
	if r.fwd.Process == nil {
		return
	}
	select {
	case <-r.fwd.Done():
		if err := r.fwd.Wait(); err != nil {
			r.t.Errorf("fwd died: %v", err)
		}
	default:
		ctx := context.Background() // the test's own has ended
		if r.t.Failed() {
			status, _ := r.fwd.Command(ctx, "status")
			r.t.Logf("fwd status:\n%s", status)
		} else if err := lab.Await(ctx, labtest.Timeout, func() error { return r.framesAccountedFor(ctx) }); err != nil {
			r.t.Error(err)
		}
		if err := r.fwd.Stop(); err != nil {
			r.t.Errorf("stop fwd: %v", err)
		}
	}
	if _, report, found := strings.Cut(r.fwd.Output(), "recovered from a panic"); found {
		r.t.Errorf("a worker panicked%.3000s", report)
	}
	if r.t.Failed() {
		const tail = 6000
		log := r.fwd.Output()
		r.t.Logf("fwd's log:\n%s", log[max(0, len(log)-tail):])
	}
}

func (r *rig) framesAccountedFor(ctx context.Context) error {
	status, err := r.fwd.Status(ctx)
	if err == nil && len(status.Workers) == 0 {
		return fmt.Errorf("the status lists no worker: %+v", status)
	}
	for _, worker := range status.Workers {
		if f := worker.Buffers; f.Total == 0 && len(worker.Queues) > 0 || f.Free+f.Receiving+f.Sending != f.Total {
			return fmt.Errorf("the worker on CPU %d leaked frames: %+v", worker.CPU, f)
		}
	}
	return err
}

func (r *rig) check(err error) {
	r.t.Helper()
	labtest.Check(r.t, err)
}

func (r *rig) start() {
	r.t.Helper()
	r.check(r.fwd.WriteConfig(r.config))
	r.check(r.fwd.Start(r.t.Context()))
}

// reload applies r.config as it now stands.
func (r *rig) reload() {
	r.t.Helper()
	r.check(r.fwd.WriteConfig(r.config))
	_, err := admin.Client{Socket: r.fwd.Socket}.Reload(r.t.Context())
	r.check(err)
}

// kill ends fwd as a crash would, and lets the test pass all the same.
func (r *rig) kill() {
	r.t.Helper()
	r.check(r.fwd.Kill())
	r.fwd.Process = nil
}

func (r *rig) status() admin.Status {
	r.t.Helper()
	status, err := r.fwd.Status(r.t.Context())
	r.check(err)
	return status
}

// awaitStatus waits for a status that meets a condition, and returns it.
func (r *rig) awaitStatus(what string, met func(admin.Status) bool) (status admin.Status) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		status = r.status()
		if !met(status) {
			return fmt.Errorf("the status does not show %s", what)
		}
		return nil
	})
	return status
}

func (r *rig) serviceStatus(name string) admin.Service {
	r.t.Helper()
	for _, service := range r.status().Services {
		if service.Name == name {
			return service
		}
	}
	r.t.Fatalf("the status has no service %s", name)
	return admin.Service{}
}

func (r *rig) expectNoDrops() {
	r.t.Helper()
	if drops := r.status().Drops; len(drops) > 0 {
		r.t.Errorf("fwd dropped frames: %v", drops)
	}
}

// pool returns the keys of the standard pool, to be changed.
func (r *rig) pool() site.Keys { return r.config.Pools[site.Pool] }

// at returns the address in the rig's family, with a port.
func (r *rig) at(addrs site.Addrs, port uint16) netip.AddrPort { return addrs.Port(r.family, port) }

// web is the HTTP service on the routed VIP.
func (r *rig) web() netip.AddrPort { return r.at(r.VIP, backend.HTTPPort) }

// echo is the TCP and UDP echo service on the routed VIP.
func (r *rig) echo() netip.AddrPort { return r.at(r.VIP, backend.EchoPort) }

// withoutOffload skips a test in the pass with offload, because offload does not affect it.
func withoutOffload(t *testing.T) {
	t.Helper()
	if offloadEverywhere {
		t.Skip("offload has no bearing on it")
	}
}

// eachCached runs a test with offload on. The modes take turns at the families,
// but GUE always travels over IPv4: over IPv6 it is not cached.
func eachCached(t *testing.T, modes []site.Mode, options site.Options, test func(*testing.T, *rig)) {
	t.Parallel()
	for i, mode := range modes {
		options, family := options, site.Families[i%2]
		options.Mode, options.Offload = mode, true
		options.CrossFamily = mode == site.GUE && family == site.IPv6
		t.Run(fmt.Sprintf("%s/%s", mode, family), func(t *testing.T) { test(t, newRig(t, options, family)) })
	}
}

// newCombinedRig returns a site with offload on. It runs only in the pass without
// offload, so that the test runs once.
func newCombinedRig(t *testing.T, mode site.Mode, family site.Family, backends int) *rig {
	t.Helper()
	withoutOffload(t)
	return newRig(t, site.Options{Mode: mode, Backends: backends, Offload: true}, family)
}

// useRoundRobin makes hashing useless for finding a flow's backend again, so that
// a flow survives only if its state does.
func (r *rig) useRoundRobin() { r.pool()["policy"] = "round_robin" }

// instancePath returns the path of a file in the folder of fwd's socket.
func (r *rig) instancePath(name string) string {
	return filepath.Join(filepath.Dir(r.fwd.Socket), name)
}

func (r *rig) stopAndStart() {
	r.t.Helper()
	r.check(r.fwd.Stop())
	r.start()
}

func (r *rig) upgrade() {
	r.t.Helper()
	before := r.fwd.PID()
	output, err := r.fwd.Upgrade(r.t.Context())
	r.check(err)
	expectText(r.t, output, "upgraded to", "gap of")
	if r.fwd.PID() == before {
		r.t.Fatal("the same process is running")
	}
}

// awaitSavedFlows waits until fwd has saved that many flows for crash recovery.
func (r *rig) awaitSavedFlows(flows int) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		data, err := os.ReadFile(r.instancePath("fwd.flows"))
		if err != nil {
			return err
		}
		if records, _ := flowstore.Decode(nil, data[flowstore.RecordSize:]); len(records) < flows {
			return fmt.Errorf("%d of %d flows are recorded", len(records), flows)
		}
		return nil
	})
}

func (r *rig) awaitEvent(name string) {
	r.t.Helper()
	r.awaitStatus(name, func(s admin.Status) bool { return s.Events[name] > 0 })
}
