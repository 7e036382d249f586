package e2e

import (
	"os"
	"syscall"
	"testing"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestUpgradesBreakNoConnection(t *testing.T) {
	each(t, site.AllModes, site.Options{}, func(t *testing.T, r *rig) {
		r.useRoundRobin()
		r.start()
		idle, busy, download := r.openTCPAndUDP(), r.open("tcp", r.echo()), r.startDownload()
		descriptors := r.openDescriptors()
		stop := r.repeat(busy.Echo, r.requestOnce)

		r.upgrade()
		r.check(download.Advance(5 * megabyte))

		r.swapBackend()
		r.config.Dataplane["max_flows"] = 5000
		r.check(r.fwd.WriteConfig(r.config))
		r.check(r.fwd.Signal(syscall.SIGUSR2))
		r.check(r.fwd.AwaitSuccessor(t.Context()))
		r.check(download.Advance(5 * megabyte))

		r.upgrade() // with a removed backend that still drains
		stop()
		r.expectAlive(idle...)
		r.check(download.Finish())
		if status := r.status(); status.Flows.Capacity != 5000 {
			t.Errorf("the table holds %d flows, want the new size", status.Flows.Capacity)
		}
		r.awaitDescriptors(descriptors)
	})
}

func TestUpgradeCanChangeTheWorkers(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT, TwoArmed: true}, site.IPv4)
	r.start()
	flows, download := r.openTCPAndUDP(), r.startDownload()
	r.config.Dataplane["cpus"] = r.status().Workers[0].CPU
	r.config.Dataplane["busy_poll"] = true
	r.check(r.fwd.WriteConfig(r.config))
	r.upgrade()
	awaitOutput(t, r.fwd, "binds its own sockets")
	r.expectAlive(flows...)
	r.check(download.Finish())
}

func TestUpgradeKeepsHealthAndDrains(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.NAT}, site.IPv4)
	// With so many passes needed, only the old process's memory keeps it down.
	r.pool()["health"] = site.Keys{"type": "tcp", "port": 80, "interval": "100ms", "timeout": "100ms", "fall": 5, "rise": 100}
	r.pool()["panic_threshold"] = 0
	r.start()
	names := site.Addresses(r.Backends, r.family)
	r.Backends[0].Server.Kill()
	_, err := r.fwd.AwaitState(t.Context(), labtest.Timeout, names[0], "down")
	r.check(err)
	r.check(r.Backends[0].Server.Start())
	r.backendCommand("drain", names[1])

	r.upgrade()
	if spread := r.countByBackend(30); spread[r.Backends[2].Name] != 30 {
		t.Errorf("requests went to %v, want only the third backend", spread)
	}
	down, err := site.FindBackend(r.status(), site.Pool, names[0])
	if err != nil || down.State != "down" || len(down.Transitions) < 2 {
		t.Errorf("the backend that was down is %+v, %v", down, err)
	}
}

func TestFailedUpgradeLeavesThePredecessorServing(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.start()
	flows, pid := r.openMany("tcp", 20), r.fwd.PID()
	stop := r.repeat(r.open("tcp", r.echo()).Echo)
	refused := func(want string, args ...string) {
		t.Helper()
		_, err := r.fwd.Upgrade(t.Context(), args...)
		expectFailure(t, err, "carries on", want)
		r.expectAlive(flows...)
		r.identify(r.web())
	}
	script := func(text string) string {
		r.check(os.WriteFile(r.instancePath("new"), []byte("#!/bin/sh\n"+text), 0o700))
		return r.instancePath("new")
	}
	refused("no such file", "--binary", r.instancePath("missing"))
	refused("exit status 3", "--binary", script("exit 3"))
	refused("ended before it took over", "--binary", script(readyThenDies("")))
	refused("ended before it took over", "--binary", script(readyThenDies("x")))

	r.check(r.fwd.WriteFile([]byte("pols: {}\n")))
	refused("fwd.yaml:1")
	for key, value := range map[string]string{"max_flows": "16", "xdp_mode": "generic"} {
		was := r.config.Dataplane[key]
		r.config.Dataplane[key] = value
		r.check(r.fwd.WriteConfig(r.config))
		refused("dataplane." + key)
		r.config.Dataplane[key] = was
		if was == nil {
			delete(r.config.Dataplane, key)
		}
	}
	if status := r.status(); status.PID != pid {
		t.Errorf("process %d answers, want %d", status.PID, pid)
	}
	r.check(r.fwd.WriteConfig(r.config))
	r.upgrade()
	stop()
	r.expectAlive(flows...)
}

// readyThenDies returns a script that acts as a successor: it tells the
// predecessor to pause, and exits. If newSockets is not empty, it also tells it to
// close its sockets.
func readyThenDies(newSockets string) string {
	return `printf '\002\000\000\000\00` + string(rune('0'+len(newSockets))) + newSockets + `' >&3; sleep 0.3`
}
