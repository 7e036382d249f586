package e2e

import (
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// startDrainWait runs `fwd drain --wait` until it has shown its first progress.
func (r *rig) startDrainWait(name string) *lab.Process {
	r.t.Helper()
	p, err := r.Balancer.Start(exec.Command(binary, "drain", site.Pool, name, "--wait", "--socket", r.fwd.Socket))
	r.check(err)
	awaitOutput(r.t, p, name+" is draining: ")
	return p
}

func TestRollingRestartFailsNoRequest(t *testing.T) {
	eachModeOnce(t, site.Modes, 3, func(t *testing.T, r *rig) {
		r.pool()["policy"], r.pool()["health"] = "maglev", healthzCheck()
		r.startAndAwaitChecks()
		download := func() error {
			d, err := r.client.StartDownload(t.Context(), r.web(), 1, 100_000)
			if err != nil {
				return err
			}
			time.Sleep(20 * time.Millisecond) // a slow client, so that drains have something to wait for
			return d.Finish()
		}
		stop := r.repeat(r.requestOnce, r.requestOnce, download)
		for _, b := range r.Backends {
			expectText(t, r.backendCommand("drain", r.backendName(b), "--wait"), "is drained")
			b.Server.Kill()
			r.awaitBackend(b, "found stopped", func(shown admin.Backend) bool { return !shown.LastCheck.OK })
			r.check(b.Server.Start())
			served := b.Server.Served()
			r.backendCommand("enable", r.backendName(b))
			r.awaitBackend(b, "serving again", func(admin.Backend) bool { return b.Server.Served() > served })
		}
		stop()
	})
}

func TestDrainWaitsForOpenFlows(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv6, 2)
	b, name := r.Backends[0], r.backendName(r.Backends[0])
	r.start()
	r.expectBackendCommandFails("drain", "wbe", name, `no pool is named "wbe"`, site.Pool)
	r.expectBackendCommandFails("drain", site.Pool, "2001:db8::99", "has no backend", name)

	flow := r.flowOn("tcp", b)
	r.awaitBackend(b, "left with one flow", func(shown admin.Backend) bool { return shown.OpenFlows == 1 })
	wait := r.startDrainWait(name)
	awaitOutput(t, wait, "1 open flow, reset in ")
	r.expectServing(r.Backends[1])
	r.expectAlive(flow)
	r.check(wait.Signal(os.Interrupt))
	expectExit(r.t, wait, 1, "the drain goes on")

	wait = r.startDrainWait(name)
	expectText(t, r.backendCommand("enable", b.Addrs[r.family].StringExpanded()), name+" is up")
	expectExit(r.t, wait, 1, "enabled again")
	r.expectServing(r.Backends...)

	wait = r.startDrainWait(name)
	r.expectAlive(flow)
	r.check(flow.Close())
	expectExit(r.t, wait, 0, name+" is drained")
	if shown := r.backendStatus(b); shown.State != "drained" || shown.DrainReason != "operator" {
		t.Errorf("the status shows %+v", shown)
	}
}

func TestDrainWaitEndsWhenTheBackendIsRemoved(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 2)
	b := r.Backends[0]
	r.start()
	r.flowOn("tcp", b)
	wait := r.startDrainWait(r.backendName(b))
	r.check(wait.Signal(syscall.SIGSTOP)) // so that it misses the moment
	r.pool()["backends"], r.pool()["drain_timeout"] = r.backendName(r.Backends[1]), 0
	r.reload()
	r.awaitBackendState("", b)
	r.check(wait.Signal(syscall.SIGCONT))
	expectExit(r.t, wait, 0, "is drained")
}

func TestFlowsRunUntilTheDrainTimeout(t *testing.T) {
	eachModeOnce(t, site.Modes, 4, func(t *testing.T, r *rig) {
		r.start()
		var connections, senders []*backend.Flow
		for _, b := range r.Backends[:3] {
			connections, senders = append(connections, r.flowOn("tcp", b)), append(senders, r.flowOn("udp", b))
		}
		r.backendCommand("drain", r.backendName(r.Backends[0]))
		r.pool()["backends"] = []site.Keys{
			{"address": r.backendName(r.Backends[0])}, {"address": r.backendName(r.Backends[1]), "weight": 0}, {"address": r.backendName(r.Backends[3])},
		}
		r.reload()
		r.expectServing(r.Backends[3])
		r.expectAlive(append(senders, connections...)...)
		for i, cause := range []string{"operator", "weight", "removed"} {
			if shown := r.backendStatus(r.Backends[i]); shown.State != "draining" || shown.DrainReason != cause {
				t.Errorf("the status shows %+v, want it draining for the cause %s", shown, cause)
			}
		}
		r.expectBackendCommandFails("enable", site.Pool, r.backendName(r.Backends[1]), "its weight is 0")
		r.expectBackendCommandFails("enable", site.Pool, r.backendName(r.Backends[2]), "no longer in pool")

		r.pool()["drain_timeout"] = "500ms"
		r.reload()
		for i := range connections {
			r.awaitUDPFlowMoved(senders[i])
			r.expectReset(connections[i].Conn)
		}
		r.awaitBackendState("drained", r.Backends[:2]...)
		for _, b := range r.Backends[:3] {
			r.awaitBackend(b, "rid of its end of the connection", func(admin.Backend) bool { return b.Server.Connections() == 0 })
		}
	})
}

func TestDrainOfADeadBackendEndsOnTime(t *testing.T) {
	const timeout = 700 * time.Millisecond
	eachModeOnce(t, site.Modes, 2, func(t *testing.T, r *rig) {
		dead := r.Backends[0]
		r.pool()["drain_timeout"] = timeout.String()
		r.start()
		flow := r.flowOn("tcp", dead)
		r.expectAlive(flow)
		r.unplug(dead)
		began := time.Now()
		expectText(t, r.backendCommand("drain", r.backendName(dead), "--wait"), "is drained")
		if took := time.Since(began); took < timeout {
			t.Errorf("the drain ended after %s, before its timeout", took)
		}
		r.expectReset(flow.Conn)
	})
}

func TestDrainSurvivesReloadsAndRestarts(t *testing.T) {
	r := newPoolRig(t, site.FullNAT, site.IPv4, 2)
	b := r.Backends[0]
	r.start()
	r.backendCommand("drain", r.backendName(b))
	deadline := *r.backendStatus(b).DrainDeadline
	r.pool()["drain_timeout"] = "1h"
	crash := func() {
		r.kill()
		r.start()
	}
	for _, change := range []func(){r.reload, r.stopAndStart, crash} {
		change()
		r.expectServing(r.Backends[1])
		if shown := r.backendStatus(b); shown.DrainReason != "operator" || shown.DrainDeadline.Sub(deadline).Abs() > time.Millisecond {
			t.Fatalf("the status shows %+v, want the deadline %s", shown, deadline)
		}
	}
	r.backendCommand("enable", r.backendName(b))
	r.stopAndStart()
	r.expectServing(r.Backends...)

	flow := r.flowOn("tcp", b)
	r.backendCommand("drain", r.backendName(b))
	for _, listed := range [][]*site.Backend{r.Backends[1:], r.Backends} {
		r.pool()["backends"] = site.Addresses(listed, r.family)
		r.reload()
		r.expectServing(listed...)
		r.expectAlive(flow)
	}
}

func TestDrainFileErrorsAreReported(t *testing.T) {
	r := newPoolRig(t, site.DSR, site.IPv4, 2)
	state := r.fwd.StateDir()
	r.check(os.MkdirAll(state, 0o700))
	r.check(os.WriteFile(filepath.Join(state, "drains.json"), []byte(`{"version": 1, "dra`), 0o600))
	r.start()
	r.expectServing(r.Backends...)
	awaitOutput(t, r.fwd.Process, "drains.json.unreadable-")
	if kept, err := filepath.Glob(filepath.Join(state, "drains.json.unreadable-*")); len(kept) != 1 {
		t.Errorf("the damaged file was not kept: %v, %v", kept, err)
	}

	r.check(errors.Join(os.RemoveAll(state), os.WriteFile(state, nil, 0o600)))
	r.expectBackendCommandFails("drain", site.Pool, r.backendName(r.Backends[0]), "a restart would undo that", "state_dir")
	r.expectServing(r.Backends[1])
}

func TestReusedSourcePortAvoidsADrainedBackend(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(t *testing.T, r *rig) {
		r.pool()["policy"] = "maglev" // which would choose the same backend again
		r.start()
		client := r.clientFrom(20000)
		for _, end := range []func(*net.TCPConn, *site.Backend){
			func(conn *net.TCPConn, _ *site.Backend) { r.check(conn.SetLinger(0)) },
			func(_ *net.TCPConn, b *site.Backend) { // a reset that dsr does not show to fwd
				b.Server.Kill()
				r.check(b.Server.Start())
			},
			func(conn *net.TCPConn, _ *site.Backend) {
				r.check(conn.CloseWrite())
				_, err := io.Copy(io.Discard, conn)
				r.check(err)
			},
		} {
			first := r.openFrom(client, "tcp", r.echo())
			drained := r.Backend(first.Name)
			r.backendCommand("drain", r.backendName(drained))
			end(first.Conn.(*net.TCPConn), drained)
			r.check(first.Close())

			second := r.openFrom(client, "tcp", r.echo())
			if second.Name == drained.Name {
				t.Fatalf("the reused port landed on %s, which is drained", second.Name)
			}
			r.abort(second.Conn)
			r.backendCommand("enable", r.backendName(drained))
		}
	})
}
