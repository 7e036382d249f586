package control

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/lab/labtest"
)

// The fleet's simulation runs in virtual time. This file has its steps, sim_rules_test.go what
// must hold, and sim_world_test.go the ground truth.

var (
	firstFleetSeed = flag.Uint64("fleet-seed", 1, "the first seed of TestSimulatedFleetKeepsTheRule")
	fleetSeedCount = flag.Uint64("fleet-seeds", 2, "how many seeds it tries")
	fleetStepCount = flag.Int("fleet-steps", 3, "how many steps it takes with each")
	fleetLogs      = flag.Bool("fleet-logs", false, "have a failure of it print the nodes' logs too")
)

// The seed fixes the fleet and the steps, but not the nodes' own jitter.
func TestSimulatedFleetKeepsTheRule(t *testing.T) {
	t.Parallel()
	for seed := *firstFleetSeed; seed < *firstFleetSeed+*fleetSeedCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			shape := fleetShape{size: 3 + random.IntN(3), mode: []string{"dsr", "ipip"}[random.IntN(2)], panicThreshold: 50 * random.IntN(2), keepalived: random.IntN(3) == 0}
			simulate(t, shape, func(s *simulation) {
				s.tell("to repeat: go test ./control -run SimulatedFleet -fleet-seed %d -fleet-seeds 1 -fleet-steps %d -fleet-logs", seed, *fleetStepCount)
				c := chaos{simulation: s, random: random}
				for n := 0; n < *fleetStepCount && !t.Failed(); n++ {
					s.tell("step %d", n+1)
					c.step()
				}
				for len(c.faults) > 0 && !t.Failed() {
					c.repair()
				}
				if !t.Failed() {
					s.settle()
					s.checkAgreement()
				}
			})
		})
	}
}

type fleetShape struct {
	size           int
	mode           string // under dsr a VIP has the backends of its family, and under ipip all
	panicThreshold int
	keepalived     bool // or else anycast
}

// simulation is a fleet in a world. Its methods are for the test's goroutine, unless the
// processes call them.
type simulation struct {
	fleetShape
	timeline
	t         *testing.T
	dir       string
	began     time.Time
	processes [maxNodes]*simProcess
	ports     [maxNodes]atomic.Pointer[simPort]
	routedAt  [2]time.Time // by family: when the VIP last had a route, or no claim to one

	mu          sync.Mutex // guards the fields below
	story       []string
	readySince  [maxNodes]time.Time // zero unless it is ready
	active      int                 // the node to which keepalived has given the VIPs, or -1
	activeSince time.Time
}

// simulate runs a script on a fleet that has run long enough for the rules to bind it.
func simulate(t *testing.T, shape fleetShape, script func(*simulation)) {
	synctest.Test(t, func(t *testing.T) {
		dir, err := os.MkdirTemp("", "fleet") // short enough for admin.socket
		labtest.Check(t, err)
		s := &simulation{fleetShape: shape, t: t, dir: dir, began: time.Now()}
		t.Cleanup(func() {
			time.Sleep(time.Minute) // for the last goroutines, as time stops with the test
			labtest.Check(t, os.RemoveAll(dir))
			if t.Failed() {
				t.Log("\n" + strings.Join(s.story, "\n"))
			}
		})
		s.change(func(*world) {})
		s.tell("%+v", shape)
		for n := range s.size {
			s.start(n)
		}
		s.pass(learnTime + 2*time.Second)
		script(s)
		s.tell("the fleet in the end:\n%s", s.describe())
	})
}

func (s *simulation) tell(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.story = append(s.story, fmt.Sprintf("%7.2f ", time.Since(s.began).Seconds())+fmt.Sprintf(format, args...))
}

func (s *simulation) log(format string, args ...any) {
	if *fleetLogs {
		s.tell(format, args...)
	}
}

func (s *simulation) setState(n int, state nodeState) {
	s.change(func(w *world) { w.nodes[n].state = state })
}

func (s *simulation) start(n int) {
	s.setState(n, running)
	s.processes[n] = s.startProcess(n)
}

// A mend undoes a fault.
type mend func()

// toggle makes a fault of an edit that can be made either way.
func (s *simulation) toggle(what string, edit func(w *world, on bool)) mend {
	s.tell("%s", what)
	s.change(func(w *world) { edit(w, true) })
	return func() {
		s.tell("no longer: %s", what)
		s.change(func(w *world) { edit(w, false) })
	}
}

func (s *simulation) loseBackends(n int, backends ...int) mend {
	return s.toggle(fmt.Sprintf("node %d cannot reach backends %v", n, backends), func(w *world, on bool) {
		for _, b := range backends {
			w.nodes[n].lost[b] = on
		}
	})
}

func (s *simulation) breakBackends(truth backendTruth, backends ...int) mend {
	return s.toggle(fmt.Sprintf("backends %v are %s", backends, truth), func(w *world, on bool) {
		for _, b := range backends {
			w.backends[b] = healthy
			if on {
				w.backends[b] = truth
			}
		}
	})
}

func (s *simulation) mute(from, to []int) mend {
	return s.toggle(fmt.Sprintf("nothing gets from nodes %v to nodes %v", from, to), func(w *world, on bool) {
		for _, sender := range from {
			for _, receiver := range to {
				w.nodes[sender].muteTo[receiver] = on
			}
		}
	})
}

func (s *simulation) freeze(n int) mend {
	s.tell("node %d freezes", n)
	s.setState(n, frozen)
	return func() {
		s.tell("node %d thaws", n)
		s.setState(n, running)
	}
}

func (s *simulation) drain(n int) mend {
	s.setDrained(n, true)
	return func() { s.setDrained(n, false) }
}

func (s *simulation) setDrained(n int, drained bool) {
	s.tell("node %d is drained: %t", n, drained)
	s.change(func(w *world) { w.nodes[n].drained = drained })
	_, err := s.processes[n].commands.SetNodeDrained(drained)
	labtest.Check(s.t, err)
}

// An exit is a way for a process to end.
type exit string

const (
	stops      exit = "stops"
	isKilled   exit = "is killed"
	losesPower exit = "loses power"
)

func (s *simulation) end(n int, how exit) mend {
	s.tell("node %d %s", n, how)
	p := s.processes[n]
	s.setState(n, map[exit]nodeState{stops: stopped, isKilled: stopped, losesPower: unplugged}[how])
	if how == stops {
		p.endRunning()
		<-p.exited
	}
	p.crash()
	<-p.exited
	s.noteReadiness()
	return func() {
		s.tell("node %d starts", n)
		s.start(n)
	}
}

// crashAndRestart takes so little time that the routes stay, so the node counts as running throughout.
func (s *simulation) crashAndRestart(n int) {
	s.tell("node %d is killed, and starts again at once", n)
	before := s.processes[n].Verdict.Current().Announced
	s.processes[n].kill()
	s.processes[n] = s.startProcess(n)
	s.checkRoutesKept(n, before)
}

// isolate is the loss of the network on which a node has both its peers and its backends.
func (s *simulation) isolate(n int) mend {
	others := s.nodesWhere(func(m int) bool { return m != n })
	mends := []mend{s.mute([]int{n}, others), s.mute(others, []int{n}), s.loseBackends(n, everyBackend...)}
	return func() {
		for _, mend := range mends {
			mend()
		}
	}
}

func (s *simulation) restartWithStaleKey(n int) mend {
	restart := func(stale bool) {
		start := s.end(n, stops)
		s.tell("node %d has a stale key: %t", n, stale)
		s.change(func(w *world) { w.nodes[n].staleKey = stale })
		start()
	}
	restart(true)
	return func() { restart(false) }
}

// chaos makes and mends faults at random.
type chaos struct {
	*simulation
	random *rand.Rand
	faults []fault // in force, the oldest first
}

type fault struct {
	mend mend
	node int // whose process it concerns, or else -1
}

// step is a few events, at once or close enough to overlap with what the last one set off.
func (c *chaos) step() {
	for events := 1 + c.random.IntN(3); events > 0 && !c.t.Failed(); events-- {
		if c.random.IntN(8) < len(c.faults) {
			c.repair()
		} else {
			c.harm()
		}
		c.pass(time.Duration(c.random.IntN(2)*c.random.IntN(8000)) * time.Millisecond)
	}
	c.settle()
}

// repair mends the faults of one process in reverse order, since each needs it as it left it.
func (c *chaos) repair() {
	chosen := c.random.IntN(len(c.faults))
	for i := chosen; i < len(c.faults); i++ {
		if node := c.faults[chosen].node; node >= 0 && c.faults[i].node == node {
			chosen = i
		}
	}
	c.faults[chosen].mend()
	c.faults = slices.Delete(c.faults, chosen, chosen+1)
}

func (c *chaos) harm() {
	n := c.random.IntN(c.size)
	others := slices.DeleteFunc(c.random.Perm(c.size), func(other int) bool { return other == n })
	someOthers := others[:1+c.random.IntN(len(others))]
	add := func(node int, m mend) { c.faults = append(c.faults, fault{m, node}) }
	switch kind := c.random.IntN(17); {
	case kind < 4:
		add(-1, c.loseBackends(n, c.someBackends()...))
	case kind < 5: // as when a switch fails
		backends := c.someBackends()
		for _, n := range someOthers {
			add(-1, c.loseBackends(n, backends...))
		}
	case kind < 8:
		add(-1, c.breakBackends([]backendTruth{failsCheck, dropsCheck, refusing, dead, dead}[c.random.IntN(5)], c.someBackends()...))
	case kind < 9:
		add(-1, c.mute([]int{n}, someOthers))
	case kind < 10:
		add(-1, c.mute(someOthers, []int{n}))
	case kind < 11:
		add(-1, c.isolate(n))
	case c.now().nodes[n].state != running:
		c.harm()
	case kind < 13:
		add(n, c.drain(n))
	case kind < 14:
		add(n, c.freeze(n))
	case kind < 15:
		add(n, c.restartWithStaleKey(n))
	case kind < 16:
		add(n, c.end(n, []exit{stops, isKilled, losesPower}[c.random.IntN(3)]))
	default:
		c.crashAndRestart(n)
	}
}

// someBackends are all, or a family, or a few.
func (c *chaos) someBackends() []int {
	all := c.random.Perm(backendCount)
	switch kind := c.random.IntN(6); {
	case kind < 2:
	case kind < 4:
		all = slices.DeleteFunc(all, func(b int) bool { return familyOfBackend(b) == kind-2 })
	default:
		all = all[:1+c.random.IntN(backendCount-2)]
	}
	slices.Sort(all)
	return all
}
