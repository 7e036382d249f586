package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// eachModeOnce runs a test once for each of the modes, in alternating families.
func eachModeOnce(t *testing.T, modes []site.Mode, backends int, test func(*testing.T, *rig)) {
	t.Parallel()
	for i, mode := range modes {
		family := site.Families[i%len(site.Families)]
		t.Run(fmt.Sprintf("%s/%s", mode, family), func(t *testing.T) { test(t, newPoolRig(t, mode, family, backends)) })
	}
}

// newPoolRig uses round robin, so that a few flows are sure to reach every serving backend.
func newPoolRig(t *testing.T, mode site.Mode, family site.Family, backends int) *rig {
	t.Helper()
	r := newRig(t, site.Options{Mode: mode, Backends: backends, Queues: 1}, family)
	r.pool()["policy"], r.config.Dataplane["max_flows"] = "round_robin", 10_000
	return r
}

// quickCheck is a check that notices within a second, with further keys.
func quickCheck(kind string, more site.Keys) site.Keys {
	check := site.Keys{"type": kind, "interval": "100ms", "timeout": "300ms", "rise": 1, "fall": 2}
	maps.Copy(check, more)
	return check
}

// healthzCheck follows SetHealthy. Its timeout is long, so that a busy machine fails no check.
func healthzCheck() site.Keys {
	return quickCheck("http", site.Keys{"path": "/healthz", "port": backend.HTTPPort, "timeout": "10s"})
}

func (r *rig) useBackends(backends ...*site.Backend) {
	r.pool()["backends"] = site.Addresses(backends, r.family)
}

// backendName is a backend's name in the standard pool.
func (r *rig) backendName(b *site.Backend) string { return b.Addrs[r.family].String() }

func (r *rig) poolStatus(name string) admin.Pool {
	r.t.Helper()
	status := r.status()
	i := slices.IndexFunc(status.Pools, func(p admin.Pool) bool { return p.Name == name })
	if i < 0 {
		r.t.Fatalf("the status has no pool %s", name)
	}
	return status.Pools[i]
}

// backendStatus is the status of a backend of the standard pool, or zero if it has none.
func (r *rig) backendStatus(b *site.Backend) admin.Backend {
	r.t.Helper()
	for _, shown := range r.poolStatus(site.Pool).Backends {
		if shown.Address == r.backendName(b) {
			return shown
		}
	}
	return admin.Backend{}
}

func (r *rig) awaitBackend(b *site.Backend, what string, met func(admin.Backend) bool) (shown admin.Backend) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		shown = r.backendStatus(b)
		if !met(shown) {
			return fmt.Errorf("%s is not %s: %+v", b.Name, what, shown)
		}
		return nil
	})
	return shown
}

func (r *rig) awaitBackendState(state string, backends ...*site.Backend) {
	r.t.Helper()
	for _, b := range backends {
		r.awaitBackend(b, state, func(shown admin.Backend) bool { return shown.State == state })
	}
}

// startAndAwaitChecks starts fwd and waits until every backend has passed a check.
func (r *rig) startAndAwaitChecks() {
	r.t.Helper()
	r.start()
	for _, b := range r.Backends {
		r.awaitBackend(b, "checked", func(shown admin.Backend) bool { return shown.LastCheck != nil && shown.LastCheck.OK })
	}
}

// awaitServing waits until new connections reach exactly the given backends.
// The status may be a moment ahead of the workers.
func (r *rig) awaitServing(want ...*site.Backend) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error { return r.servedBy(want) })
}

func (r *rig) expectServing(want ...*site.Backend) {
	r.t.Helper()
	r.check(r.servedBy(want))
}

func (r *rig) servedBy(want []*site.Backend) error {
	counts, err := r.client.CountByBackend(r.t.Context(), r.web(), 4*len(r.Backends))
	var names []string
	for _, b := range want {
		names = append(names, b.Name)
	}
	if err == nil && !slices.Equal(slices.Sorted(maps.Keys(counts)), names) {
		return fmt.Errorf("new connections went to %v, want %v", counts, names)
	}
	return err
}

// flowOn opens echo flows until one lands on b. Those that miss stay open if they are UDP.
func (r *rig) flowOn(protocol string, b *site.Backend) *backend.Flow {
	r.t.Helper()
	for range 100 {
		flow := r.open(protocol, r.echo())
		if flow.Name == b.Name {
			return flow
		}
		if protocol == "tcp" {
			flow.Close()
		}
	}
	r.t.Fatalf("no %s flow reached %s", protocol, b.Name)
	return nil
}

// awaitUDPFlowMoved sends on a UDP flow without a pause until another backend answers.
func (r *rig) awaitUDPFlowMoved(flow *backend.Flow) {
	r.t.Helper()
	answer := make([]byte, 256)
	for deadline := time.Now().Add(labtest.Timeout); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		r.check(flow.Conn.SetDeadline(time.Now().Add(20 * time.Millisecond)))
		_, _ = flow.Conn.Write([]byte("more")) // a dead backend's ICMP error may surface here
		var name string
		if n, err := flow.Conn.Read(answer); err == nil {
			if _, err := fmt.Sscan(string(answer[:n]), &name); err == nil && name != flow.Name {
				return
			}
		}
	}
	r.t.Fatalf("the UDP sender is still on %s", flow.Name)
}

// expectRejected expects a reset and an ICMP error, rather than silence.
func (r *rig) expectRejected() {
	r.t.Helper()
	for _, protocol := range protocols {
		if _, err := r.client.Open(r.t.Context(), protocol, r.echo()); !errors.Is(err, syscall.ECONNREFUSED) {
			r.t.Errorf("a new %s flow got %v, want a refusal", protocol, err)
		}
	}
}

// unplug makes a backend's host silent.
func (r *rig) unplug(b *site.Backend) {
	r.t.Helper()
	r.check(b.Port.Host.SetDown(b.Port.Name))
}

// backendCommand runs `fwd drain` or `fwd enable` on a backend of the standard pool.
func (r *rig) backendCommand(verb, name string, flags ...string) string {
	r.t.Helper()
	return r.command(append([]string{verb, site.Pool, name}, flags...)...)
}

func (r *rig) expectBackendCommandFails(verb, pool, name string, parts ...string) {
	r.t.Helper()
	_, err := r.fwd.Command(r.t.Context(), verb, pool, name)
	expectFailure(r.t, err, parts...)
}

// awaitCheckResult waits until a pool's first backend has passed its last check
// and is up. With a reason, it waits until the backend is down for that reason.
func (r *rig) awaitCheckResult(pool, reason string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		shown := r.poolStatus(pool).Backends[0]
		if last := shown.LastCheck; last == nil || last.OK != (reason == "") || last.OK != (shown.State == "up") || !strings.Contains(last.Reason, reason) {
			return fmt.Errorf("pool %s: the backend is %s after %+v, want the reason %q", pool, shown.State, last, reason)
		}
		return nil
	})
}

// serveStalled serves HTTP on a port of b, and never answers a request that stalls.
func (r *rig) serveStalled(b *site.Backend, port uint16, stalls func(*http.Request) bool) {
	serveHTTP(r.t, b.Host, r.at(site.AnyNet.Host(0), port).String(), http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		if stalls(request) {
			<-request.Context().Done()
		}
	}))
}

// addUnusedPool adds a pool of backends that nothing checks or uses.
func (r *rig) addUnusedPool(pool string, backends int) {
	var names []string
	for i := range backends {
		names = append(names, fmt.Sprintf("10.64.%d.%d", i/250, i%250+1))
	}
	r.config.Pools[pool] = site.Keys{"backends": names}
}
