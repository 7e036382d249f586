package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

var (
	soakTime = flag.Duration("soak", 8*time.Second, "how long TestSoak disturbs each mode")
	soakSeed = flag.Uint64("seed", 1, "what TestSoak draws its disturbances from")
)

const soakCapacity = 4000

// soakGrowth is a few times what a process that leaks nothing varies by.
var soakGrowth = usage{heapKiB: 2 << 10, objects: 1000, goroutines: 0, otherKiB: 1 << 10}

// soak keeps checked traffic running through one balancer while things happen to it.
type soak struct {
	*rig
	random  *rand.Rand
	flooder *flooder
	// connecting is read-locked by a client while it connects, and locked by a
	// disturbance that a connection so young need not survive.
	connecting     sync.RWMutex
	deaths         map[string]*atomic.Int64 // by backend; odd while it is dead
	checkedBytes   atomic.Int64
	expectedLosses atomic.Int64
}

func TestSoak(t *testing.T) {
	t.Parallel()
	for i, mode := range site.Modes {
		t.Run(string(mode), func(t *testing.T) {
			family := site.Families[(uint64(i)+*soakSeed)%2]
			s := &soak{rig: newRig(t, site.Options{Mode: mode}, family), random: rand.New(rand.NewPCG(*soakSeed, uint64(i)))}
			s.run()
		})
	}
}

func (s *soak) run() {
	var err error
	s.flooder, err = newFlooder(s.Site)
	s.check(err)
	s.deaths = map[string]*atomic.Int64{}
	for _, b := range s.Backends {
		s.deaths[b.Name] = new(atomic.Int64)
	}
	s.useRoundRobin()
	s.config.Dataplane["max_flows"] = soakCapacity
	s.pool()["health"] = site.Keys{"type": "tcp", "port": backend.HTTPPort, "interval": "1s", "timeout": "1s", "fall": 20, "rise": 1}
	s.pool()["drain_timeout"], s.pool()["passive"] = "1h", false
	s.client.Timeout = stallTimeout
	s.start()
	idle := s.openMany("tcp", 6)
	descriptors := s.openDescriptors()

	ctx, cancel := context.WithCancel(s.t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer cancel()
	for n := range uint64(4) {
		clients.Go(func() { s.runClient(ctx, n) })
	}
	// A new process starts afresh, so growth shows only in a stretch without one.
	counts := map[string]int{}
	s.disturb(*soakTime/2, counts, "reload", "death", "flap", "flood", "upgrade", "kill")
	s.flood()
	s.restorePool()
	before := s.usage()
	s.disturb(*soakTime/2, counts, "reload", "death", "flap", "flood")
	cancel()
	clients.Wait()

	for _, flow := range idle {
		if s.deaths[flow.Name].Load() == 0 {
			s.expectAlive(flow)
		}
	}
	s.restorePool()
	s.awaitDescriptors(descriptors)
	grown := s.awaitNoLeak(before, soakGrowth)
	if s.checkedBytes.Load() == 0 {
		s.t.Error("no bytes were checked")
	}
	s.t.Logf("seed %d: %v; %d MB checked, %d connections died with their backend, growth %+v",
		*soakSeed, counts, s.checkedBytes.Load()/megabyte, s.expectedLosses.Load(), grown)
}

// disturb does each thing once in every round, in a random order.
func (s *soak) disturb(length time.Duration, counts map[string]int, kinds ...string) {
	do := map[string]func(){"reload": s.changeWeights, "death": s.restartBackend, "flap": s.flap, "flood": s.flood, "upgrade": s.upgrade, "kill": s.crash}
	for end := time.Now().Add(length); time.Now().Before(end) && !s.t.Failed(); {
		for _, i := range s.random.Perm(len(kinds)) {
			do[kinds[i]]()
			counts[kinds[i]]++
			time.Sleep(time.Duration(s.random.Int64N(int64(min(length/20, time.Second)))))
		}
	}
}

func (s *soak) changeWeights() {
	var backends []site.Keys
	for i, address := range site.Addresses(s.Backends, s.family) {
		if i == 0 || s.random.IntN(4) != 0 {
			backends = append(backends, site.Keys{"address": address, "weight": 1 + s.random.IntN(3)})
		}
	}
	s.pool()["backends"] = backends
	s.reloadPool()
}

func (s *soak) reloadPool() {
	if s.Mode.Direct() { // a handshake that a flood has left without a flow relies on the Maglev table
		s.connecting.Lock()
		defer s.connecting.Unlock()
	}
	s.reload()
}

// restorePool lists every backend again. Each has health checks and SNAT ports
// that take memory, so two measurements compare only with the same pool.
func (s *soak) restorePool() {
	s.pool()["backends"] = site.Addresses(s.Backends, s.family)
	s.reloadPool()
}

// restartBackend kills and restarts a backend. It never picks the first, so that
// some connections must last throughout.
func (s *soak) restartBackend() {
	victim := s.Backends[1+s.random.IntN(len(s.Backends)-1)]
	s.connecting.Lock()
	defer s.connecting.Unlock()
	s.deaths[victim.Name].Add(1)
	victim.Server.Kill()
	s.check(victim.Server.Start())
	s.deaths[victim.Name].Add(1)
}

func (s *soak) flap() {
	port := s.Balancer.Port
	s.connecting.Lock()
	defer s.connecting.Unlock()
	s.check(port.Host.SetDown(port.Name))
	time.Sleep(time.Duration(s.random.IntN(200)) * time.Millisecond)
	s.check(port.Host.SetUp(port.Name))
}

func (s *soak) flood() {
	s.check(s.flooder.Send(s.t.Context(), protocols[s.random.IntN(2)], s.echo(), 2*soakCapacity))
}

func (s *soak) crash() {
	s.connecting.Lock()
	defer s.connecting.Unlock()
	time.Sleep(time.Second) // the age from which a connection survives
	s.kill()
	s.start()
}

// runClient has one connection after another: downloads whose hash is checked,
// and echoes whose every byte is.
func (s *soak) runClient(running context.Context, number uint64) {
	random := rand.New(rand.NewPCG(*soakSeed, 100+number))
	for running.Err() == nil {
		if err := s.runConnection(running, random, number%2 == 0); err != nil {
			s.t.Error(err)
			return
		}
	}
}

// runConnection runs one connection to its end, also when the soak has ended first.
func (s *soak) runConnection(running context.Context, random *rand.Rand, downloads bool) error {
	ctx, abandon := context.WithCancel(s.t.Context())
	defer abandon()
	s.connecting.RLock()
	name, finish, err := s.connect(ctx, running, random, downloads)
	if err != nil {
		s.connecting.RUnlock()
		return fmt.Errorf("connect: %w", err)
	}
	deaths := s.deaths[name].Load()
	s.connecting.RUnlock()
	died := func() bool { return s.deaths[name].Load() != deaths }
	defer context.AfterFunc(running, func() {
		if died() { // its reset may have been lost, and then only a timeout would come
			abandon()
		}
	})()
	if err := finish(); err != nil && died() {
		s.expectedLosses.Add(1)
	} else if err != nil {
		return fmt.Errorf("a connection to %q broke: %w", name, err)
	}
	return nil
}

func (s *soak) connect(ctx, running context.Context, random *rand.Rand, downloads bool) (name string, finish func() error, err error) {
	const piece = 50_000
	pieces := 1 + random.IntN(200)
	step := func(move func() error) error {
		for i := 0; i < pieces && running.Err() == nil; i++ {
			if err := move(); err != nil {
				return err
			}
			s.checkedBytes.Add(piece)
			time.Sleep(20 * time.Millisecond)
		}
		return nil
	}
	if downloads {
		d, err := s.client.StartDownload(ctx, s.web(), random.Uint64(), int64(pieces*piece))
		if err != nil {
			return "", nil, err
		}
		return d.Name, func() error { return errors.Join(step(func() error { return d.Advance(piece) }), d.Finish()) }, nil
	}
	flow, err := s.client.Open(ctx, "tcp", s.echo())
	if err != nil {
		return "", nil, err
	}
	return flow.Name, func() error {
		defer flow.Close()
		defer context.AfterFunc(ctx, func() { flow.Close() })()
		return step(func() error { return flow.Exchange(patterned(random.Int(), piece)) })
	}, nil
}
