package pool

import (
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"example.com/fwd/internal/config"
	_ "example.com/fwd/internal/lab/fixedseed"
)

var modelAddrs = []string{a, b, c, d}

// step is one random event. All are drawn ahead, outside synctest's bubble.
type step struct {
	Kind      string
	Addr      string
	Condition condition
	Wait      time.Duration
	File      config.Pool
}

func drawFile(t *rapid.T) config.Pool {
	addrs := rapid.SliceOfNDistinct(rapid.SampledFrom(modelAddrs), 1, 4, rapid.ID).Draw(t, "backends")
	p := withChecks(addrs...)
	p.TableSize, p.DrainTimeout = 101, 10*time.Second
	p.Passive = withPassive(50).Passive
	p.PanicThreshold = rapid.SampledFrom([]int{0, 50}).Draw(t, "panic")
	p.SlowStart = rapid.SampledFrom([]time.Duration{0, 5 * time.Second}).Draw(t, "slow start")
	for i := range p.Backends {
		p.Backends[i].Weight = rapid.SampledFrom([]int{1, 2, 1, 0}).Draw(t, "weight")
		p.Backends[i].Priority = max(rapid.IntRange(-2, 2).Draw(t, "priority"), 0)
	}
	return p
}

func drawStep(t *rapid.T) step {
	s := step{
		Kind:      rapid.SampledFrom([]string{"reload", "become", "drain", "enable", "open", "close", "suspect"}).Draw(t, "kind"),
		Addr:      rapid.SampledFrom(modelAddrs).Draw(t, "backend"),
		Condition: condition(rapid.IntRange(0, 2).Draw(t, "condition")),
		Wait:      rapid.SampledFrom([]time.Duration{0, 300 * time.Millisecond, 4 * time.Second, 11 * time.Second}).Draw(t, "wait"),
	}
	if s.Kind == "reload" {
		s.File = drawFile(t)
	}
	return s
}

// model tracks only what the operator and the workers would know.
type model struct {
	*rig
	file    config.Pool
	drained map[string]bool
	flows   map[string]*Member   // as it was when it got a flow
	stopped map[string]time.Time // since when a backend has been meant to drain
	since   map[string]time.Time // since when it has been in its condition and the file
}

func (m *model) listed(addr string) *config.Backend {
	if i := slices.IndexFunc(m.file.Backends, func(b config.Backend) bool { return b.Name == addr }); i >= 0 {
		return &m.file.Backends[i]
	}
	return nil
}

func (m *model) wanted(addr string) bool {
	return m.listed(addr) != nil && m.listed(addr).Weight > 0 && !m.drained[addr]
}

func (m *model) do(s step) {
	for _, addr := range modelAddrs {
		if m.member(addr) == nil {
			delete(m.stopped, addr)
		}
	}
	mem := m.member(s.Addr)
	switch {
	case s.Kind == "reload":
		m.file = s.File
		m.apply(s.File)
		maps.DeleteFunc(m.drained, func(addr string, _ bool) bool { return m.listed(addr) == nil })
	case s.Kind == "become":
		m.set(s.Condition, s.Addr)
		m.since[s.Addr] = time.Now()
	case s.Kind == "drain" && m.listed(s.Addr) != nil:
		m.must(m.Drain("web", s.Addr))
		m.drained[s.Addr] = true
	case s.Kind == "enable" && m.listed(s.Addr) != nil && m.listed(s.Addr).Weight > 0:
		m.must(m.Enable("web", s.Addr))
		delete(m.drained, s.Addr)
	case s.Kind == "open" && mem != nil && mem.State == Serving:
		m.setFlows(s.Addr, 1)
		m.flows[s.Addr] = mem
	case s.Kind == "close" && mem != nil:
		m.setFlows(s.Addr, 0)
		delete(m.flows, s.Addr)
	case s.Kind == "suspect" && mem != nil:
		mem.Load.Failures.Store(5)
	}
	for _, addr := range modelAddrs {
		if m.wanted(addr) {
			delete(m.stopped, addr)
		} else if m.stopped[addr].IsZero() {
			m.stopped[addr] = time.Now()
		}
		if m.listed(addr) == nil {
			delete(m.since, addr)
		} else if m.since[addr].IsZero() {
			m.since[addr] = time.Now()
		}
	}
	m.advance(s.Wait)
}

// violation names the first invariant that does not hold.
func (m *model) violation(waited time.Duration) string {
	view := m.current()
	if m.View() != view {
		return "the view changed without a signal"
	}
	for addr, was := range m.flows {
		if is := view.Members[was.ID]; is == nil || is.Load != was.Load || is.Addr != was.Addr {
			return addr + " lost its ID while it had flows"
		}
	}
	serving, panicking := m.serving(), m.Status(nil)[0].Panic
	for _, addr := range modelAddrs {
		mem, serves := m.member(addr), slices.Contains(serving, addr)
		if mem == nil {
			if m.listed(addr) != nil {
				return addr + " is missing"
			}
			continue
		}
		steady := m.listed(addr) != nil && time.Since(m.since[addr]) >= 4*time.Second
		now, state := m.conditions[addr], m.backend(addr).State
		switch {
		case serves != (mem.State == Serving):
			return addr + ": state and picker disagree"
		case serves && !m.wanted(addr):
			return addr + " serves while drained"
		case !m.wanted(addr) && time.Since(m.stopped[addr]) >= m.file.DrainTimeout && mem.State != Ended:
			return addr + " drains past its deadline"
		case m.listed(addr) == nil && m.flows[addr] == nil && waited > pollInterval:
			return addr + " was never forgotten"
		case steady && now != answering && serves && !panicking:
			return addr + " serves while down"
		case steady && now == silent && !serves && mem.State != Ended:
			return addr + " keeps its flows while dead"
		case steady && now == answering && m.wanted(addr) && len(serving) == 0:
			return "nobody serves although " + addr + " could"
		case steady && now == answering && m.wanted(addr) && m.listed(addr).Priority == 0 && !serves && state != "ejected":
			return addr + " is left idle"
		case serves && slices.ContainsFunc(serving, func(other string) bool { return m.listed(other).Priority != m.listed(addr).Priority }):
			return addr + " serves beside one of another priority"
		}
	}
	return ""
}

func TestInvariantsHoldThroughRandomEvents(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		steps := append([]step{{Kind: "reload", File: drawFile(rt)}}, rapid.SliceOfN(rapid.Custom(drawStep), 20, 40).Draw(rt, "steps")...)
		var violation string
		var at int
		synctest.Test(t, func(t *testing.T) {
			m := &model{
				rig: newRig(t, Options{}), drained: map[string]bool{}, flows: map[string]*Member{},
				stopped: map[string]time.Time{}, since: map[string]time.Time{},
			}
			go m.controlLoop()
			for ; at < len(steps) && violation == ""; at++ {
				m.do(steps[at])
				violation = m.violation(steps[at].Wait)
			}
		})
		if violation != "" {
			rt.Fatalf("after step %d: %s", at, violation)
		}
	})
}
