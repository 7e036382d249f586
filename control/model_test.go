package control_test

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/loopback"
)

// The files of the seeded test are numbered. An even one routes /side to the backend "even",
// through a pool that has the file's number, and denies the client that may see only "odd". An
// odd one does the reverse. So a client notices rules, routes and pools that change one by one.
var (
	sides       = [2]string{"even", "odd"}
	sideClients = [2]string{"127.0.1.1", "127.0.1.2"}
	// Only every third file has "extra". Orders and failures meet only the shaky ones.
	appBackends   = []string{"a", "b", "extra", "steady"}
	shakyBackends = appBackends[:2]
	shakyClients  = []string{"127.0.2.1", "127.0.2.2"}
)

func hasExtra(version int) bool { return version%3 == 0 }

// model is a running fwd, and what should be true of it.
type model struct {
	*rig
	random   *rand.Rand
	backends map[string]*loopback.Backend
	story    []string // the steps so far

	file, inForce int
	replaced      int // what a rollback would return to; 0 if unknown
	drained       map[string]bool
	blocked       map[string]bool
	nodeDrained   bool
	unsaved       bool // an order has not reached state_dir
	streams       []modelStream
	processes     []loopback.Process // the last one answers
	// settling is set by a step whose effect comes a moment later, such as a signal.
	settling bool

	unblockLog  func() // nil unless the log is blocked
	mendDisk    func() // nil unless state_dir takes no writes
	stopTraffic func()
}

type modelStream struct {
	*loopback.Stream
	client string
}

func newModel(t *testing.T, seed uint64) *model {
	m := &model{
		random: rand.New(rand.NewPCG(seed, 0)), backends: map[string]*loopback.Backend{}, drained: map[string]bool{}, blocked: map[string]bool{},
		file: 1, inForce: 1,
	}
	for _, name := range slices.Concat(appBackends, sides[:]) {
		m.backends[name] = loopback.NewBackend(t, name)
	}
	m.rig = &rig{Fwd: loopback.New(t), t: t}
	for side, name := range sides {
		m.WriteFile(name+".list", sideClients[1-side]+"\n")
	}
	m.Write(m.version(m.file))
	m.start()
	t.Cleanup(func() { m.stopTraffic() })
	return m
}

func (m *model) version(n int) string {
	app := []string{m.backends["a"].Address, m.backends["b"].Address, m.backends["steady"].Address}
	if hasExtra(n) {
		app = append(app, m.backends["extra"].Address)
	}
	return fmt.Sprintf(`pools:
  app: {backends: [%[3]s], drain_timeout: 200ms, %[5]s}
  side%[1]d: {backends: [%[4]s], %[5]s}
services:
  web: {listen: %[6]q, mode: http, deny_file: %[2]s.list, routes: [{match: {path: /side}, pool: side%[1]d}, {pool: app}]}`,
		n, sides[n%2], strings.Join(app, ", "), m.backends[sides[n%2]].Address, loopback.Health, m.Address)
}

func (m *model) current() loopback.Process { return m.processes[len(m.processes)-1] }

func (m *model) start() {
	m.processes, m.settling = []loopback.Process{m.Start().Process()}, true
	m.startTraffic()
}

// startTraffic sends requests that no step may disturb.
func (m *model) startTraffic() {
	stopped := make(chan struct{})
	var senders sync.WaitGroup
	repeat := func(try func() error) {
		senders.Go(func() {
			for {
				if err := try(); err != nil {
					m.t.Errorf("in the background: %v", err)
					return
				}
				select {
				case <-stopped:
					return
				case <-time.After(5 * time.Millisecond):
				}
			}
		})
	}
	repeat(func() error { return errorOf(loopback.Get("", m.Address+"/side")) })
	repeat(func() error { return errorOf(m.Probe("/healthz")) })
	for side := range sides {
		repeat(func() error { return errorOf(m.admits(side)) })
	}
	m.stopTraffic = sync.OnceFunc(func() { close(stopped); senders.Wait() })
}

// admits reports whether a side's client gets its backend. The only other outcome that any file
// allows is a refusal.
func (m *model) admits(side int) (bool, error) {
	answer, err := loopback.Get(sideClients[side], m.Address+"/side")
	if isRefusal(err) {
		return false, nil
	} else if err == nil && answer != sides[side] {
		return false, fmt.Errorf("a client got to %s, though every file with that backend denies it", answer)
	}
	return true, err
}

// isRefusal is true for 403, and for a connection that was closed without an answer.
func isRefusal(err error) bool {
	return err != nil && (strings.Contains(err.Error(), " answered 403") || !strings.Contains(err.Error(), " answered "))
}

// serving lists the backends of app that should get requests under a file.
func (m *model) serving(version int) (names []string) {
	for _, name := range appBackends {
		if !m.drained[name] && !m.backends[name].Fail.Load() && (name != "extra" || hasExtra(version)) {
			names = append(names, name)
		}
	}
	return names
}

// allows reports whether a backend may stream to a client under a file.
func (m *model) allows(version int, backend, client string) bool {
	return slices.Contains(m.serving(version), backend) && !m.blocked[client] && client != sideClients[1-version%2]
}

// checkRules holds fwd to the model. A command has taken effect when it returns, so unless
// something is settling, the first look counts.
func (m *model) checkRules() {
	m.t.Helper()
	rules := func() error {
		status, err := m.Status(m.t.Context())
		if err != nil {
			return err
		}
		return errors.Join(m.checkSteering(), m.checkWholeChange(status), m.checkOrders(status), m.checkVerdict(!m.nodeDrained))
	}
	if m.settling {
		loopback.Eventually(m.t, rules)
	} else {
		check(m.t, rules())
	}
	m.settling = false
	m.checkStreams(m.inForce)
	m.checkStreamsAreCounted()
}

// Rule 1: whatever else is stuck, requests follow health and drains.
func (m *model) checkSteering() error { return m.checkServedBy(m.serving(m.inForce)...) }

// Rule 2: the pools, routes and rules are all those of one file.
func (m *model) checkWholeChange(status admin.Status) error {
	var numbered []string
	for _, pool := range status.Pools {
		if pool.Name != "app" && pool.ServingCount() > 0 {
			numbered = append(numbered, pool.Name)
		}
	}
	if want := "side" + strconv.Itoa(m.inForce); !slices.Equal(numbered, []string{want}) {
		return fmt.Errorf("the pools %v serve, want %s", numbered, want)
	}
	for side := range sides {
		if admitted, err := m.admits(side); err != nil || admitted != (side == m.inForce%2) {
			return cmp.Or(err, fmt.Errorf("file %d admits the %s client: %t", m.inForce, sides[side], admitted))
		}
	}
	return nil
}

// Rule 3: every order is listed and obeyed.
func (m *model) checkOrders(status admin.Status) error {
	if status.Node.Drained != m.nodeDrained || status.Access.Blocks != len(m.blocked) {
		return fmt.Errorf("the node is drained: %t, with %d blocks; want %t and %v", status.Node.Drained, status.Access.Blocks, m.nodeDrained, m.blocked)
	}
	for _, client := range shakyClients {
		if _, err := loopback.Get(client, m.Address+"/side"); isRefusal(err) != m.blocked[client] {
			return fmt.Errorf("%s is blocked: %t, but got %w", client, m.blocked[client], err)
		}
	}
	for _, name := range shakyBackends {
		if shown, err := m.Backends(m.t.Context(), "app", m.backends[name].Address); err != nil || (shown[0].DrainReason == "operator") != m.drained[name] {
			return cmp.Or(err, fmt.Errorf("%s is drained: %t, but shown as %s", name, m.drained[name], shown[0].StateWithReason()))
		}
	}
	return nil
}

// Rule 4: all who tell whether the node is ready say the same.
func (m *model) checkVerdict(ready bool) error {
	node, nodeErr := m.Node(m.t.Context())
	status, statusErr := m.Status(m.t.Context())
	metrics, metricsErr := m.Probe("/metrics")
	said := map[string]bool{
		"fwd ready": node.Ready, "/readyz": errorOf(m.Probe("/readyz")) == nil, "fwd_ready": strings.Contains(metrics, "\nfwd_ready 1\n"),
		"status.node": status.Node.Ready, "status.not_ready": status.NotReady == "",
	}
	if slices.Contains(slices.Collect(maps.Values(said)), !ready) {
		return fmt.Errorf("the node is ready: %t, but %v (%s)", ready, said, node.Reason)
	}
	if m.unsaved && node.State == admin.Serving {
		return errors.New("an order is not saved, and yet the node is not degraded")
	}
	return errors.Join(nodeErr, statusErr, metricsErr)
}

// Rule 5: whichever process has a stream, it ends once it is not allowed, and no sooner. next is
// the file that may come into force at any moment.
func (m *model) checkStreams(next int) {
	m.t.Helper()
	var open []modelStream
	for _, s := range m.streams {
		switch allowed := m.allows(m.inForce, s.Backend, s.client); {
		case !allowed:
			loopback.Eventually(m.t, func() error {
				if s.Err() == nil {
					return fmt.Errorf("the stream from %s to %s goes on under file %d, though only %v serve, and %v are blocked",
						s.Backend, s.client, m.inForce, m.serving(m.inForce), m.blocked)
				}
				return nil
			})
			continue
		case m.allows(next, s.Backend, s.client):
			check(m.t, s.Flowing())
		}
		open = append(open, s)
	}
	m.streams = open
}

// Rule 5 again: the process that answers counts the streams of all, as `fwd drain --wait` needs.
func (m *model) checkStreamsAreCounted() {
	m.t.Helper()
	want := map[string]int{}
	for _, s := range m.streams {
		want[m.backends[s.Backend].Address]++
	}
	loopback.Eventually(m.t, func() error {
		for _, b := range m.MustStatus().Pools[0].Backends {
			if b.OpenFlows != want[b.Address] {
				return fmt.Errorf("%s has %d open flows, want %d", b.Address, b.OpenFlows, want[b.Address])
			}
		}
		return nil
	})
}
