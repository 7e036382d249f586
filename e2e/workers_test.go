package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"example.com/fwd/internal/lab/site"
)

func TestXDPModes(t *testing.T) {
	t.Parallel()
	for setting, inForce := range map[string]string{"native": "copy", "copy": "copy", "generic": "generic"} {
		t.Run(setting, func(t *testing.T) {
			eachMode(t, func(t *testing.T, r *rig) {
				r.config.Dataplane["xdp_mode"] = setting
				r.start()
				if link := r.status().Interfaces[0]; link.Mode != inForce {
					t.Errorf("%s is in mode %s, want %s", link.Name, link.Mode, inForce)
				}
				awaitOutput(t, r.fwd, inForce)
				r.expectAlive(r.openMany("udp", 20)...)
				r.transfer(r.web(), 10*megabyte)
			})
		})
	}
}

func TestBusyPoll(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{TwoArmed: true}, func(_ *testing.T, r *rig) {
		r.config.Dataplane["busy_poll"] = true
		r.start()
		r.expectAlive(r.openMany("udp", 20)...)
		r.transfer(r.web(), 10*megabyte)
	})
}

func TestEveryQueueHasAPinnedWorker(t *testing.T) {
	t.Parallel()
	for _, queues := range []int{1, 2, 5} {
		t.Run(fmt.Sprint(queues), func(t *testing.T) {
			r := newRig(t, site.Options{Mode: site.NAT, Queues: queues}, site.IPv4)
			r.start()
			r.countByBackend(200) // enough to land on every queue
			status := r.status()
			var served []int
			for _, worker := range status.Workers {
				served = append(served, worker.Queues...)
				if cpus := r.allowedCPUs(worker.ThreadID); !slices.Equal(cpus, []int{worker.CPU}) {
					t.Errorf("the worker for CPU %d may run on %v", worker.CPU, cpus)
				}
				if worker.ReceivedFrames == 0 || worker.SentFrames == 0 {
					t.Errorf("a worker had nothing to do: %+v", worker)
				}
			}
			slices.Sort(served)
			if !slices.Equal(served, []int{0, 1, 2, 3, 4}[:queues]) || status.Interfaces[0].Queues != queues {
				t.Errorf("workers serve queues %v of %+v", served, status.Interfaces[0])
			}
			if all, own := r.allowedCPUs(0), r.allowedCPUs(status.PID); !slices.Equal(own, all) {
				t.Errorf("the main thread is confined to CPUs %v of %v", own, all)
			}
		})
	}
}

func TestWorkersRunOnTheListedCPUs(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.DSR}, site.IPv4)
	listed := r.allowedCPUs(0)[:1]
	r.config.Dataplane["cpus"] = listed
	r.start()
	r.countByBackend(50)
	for _, worker := range r.status().Workers {
		if cpus := r.allowedCPUs(worker.ThreadID); !slices.Equal(cpus, listed) {
			t.Errorf("a worker may run on CPUs %v, want %v", cpus, listed)
		}
	}
}

func TestIdleBalancerUsesUnderTwoPercentOfACore(t *testing.T) {
	t.Parallel()
	for _, busyPoll := range []bool{false, true} {
		t.Run(fmt.Sprintf("busy_poll=%t", busyPoll), func(t *testing.T) {
			r := newRig(t, site.Options{Mode: site.FullNAT, TwoArmed: true}, site.IPv4)
			r.config.Dataplane["busy_poll"] = busyPoll
			delete(r.config.Dataplane, "max_flows") // expiry has the default table to cover
			r.start()
			flows := r.openMany("tcp", 50)

			const spinning, window = 500 * time.Millisecond, 5 * time.Second
			time.Sleep(spinning) // workers rightly spin a little after the last frame
			before := r.cpuTime()
			time.Sleep(window)
			used := r.cpuTime() - before
			t.Logf("%s of CPU time in %s", used, window)
			if used >= window*2/100 {
				t.Error("that is 2% of a core or more")
			}
			r.expectAlive(flows...)
		})
	}
}
