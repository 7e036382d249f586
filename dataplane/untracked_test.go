package dataplane_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
	"example.com/fwd/internal/worker/snapshot"
)

const untrackedIdle = 100 * time.Second

// untracked is a service with tracking: on_change, and the backend at which each client began.
type untracked struct {
	*rig
	fatalf   func(string, ...any)
	weights  [6]int // by backend; 0 leaves it out
	policy   string
	size     int
	tracking string
	pool     string
	capacity int
	open     map[client]int
	ports    uint16
}

type client struct {
	proto uint8
	port  uint16
}

func newUntracked(t *testing.T, s setup, capacity int) *untracked {
	u := &untracked{
		rig: &rig{setup: s, t: t}, fatalf: t.Fatalf, weights: [6]int{1, 1}, policy: "maglev", size: 31,
		tracking: "on_change", pool: "web", capacity: capacity, open: map[client]int{},
	}
	u.restart(simulate.Options{})
	return u
}

func (u *untracked) backendAddr(n int) netip.Addr {
	addr := u.outer.backend
	for range n {
		addr = addr.Next()
	}
	return addr
}

func (u *untracked) text() string {
	var backends []string
	for n, weight := range u.weights {
		if weight > 0 {
			backends = append(backends, fmt.Sprintf("{address: %q, weight: %d}", u.backendAddr(n), weight))
		}
	}
	return fmt.Sprintf(`
dataplane: {interfaces: [front, back], max_flows: %d}
pools: {%s: {backends: [%s], policy: %s, table_size: %d, drain_timeout: 24h}}
services:
  stream: {listen: %[6]q, mode: %[7]s, pool: %[2]s, tracking: %[8]s, idle_timeout: %[9]s}
  datagram: {listen: %[6]q, mode: %[7]s, pool: %[2]s, tracking: %[8]s, idle_timeout: %[9]s, protocol: udp}
`, u.capacity, u.pool, strings.Join(backends, ", "), u.policy, u.size, netip.AddrPortFrom(u.vip, 80), u.mode, u.tracking, untrackedIdle)
}

func (u *untracked) restart(options simulate.Options) {
	options.Config = u.text()
	b, err := simulate.New(options)
	if err != nil {
		u.fatalf("%v", err)
	}
	u.Balancer, u.Worker = b, b.Worker(0)
}

// upgrade passes the state through JSON, and may change the file on the way.
func (u *untracked) upgrade() {
	records, options := u.Pipeline.Records(), u.Save()
	data, _ := json.Marshal(options.Services)
	options.Services = plan.Saved{}
	if err := json.Unmarshal(data, &options.Services); err != nil {
		u.fatalf("%v", err)
	}
	u.Close()
	u.restart(options)
	u.Restore(records, new(flowrecord.RestoreStats))
}

// send returns the backend that gets a client's packet.
func (u *untracked) send(c client, flags uint8) int {
	from := u.client.As16()
	from[14], from[15] = byte(c.port>>8), byte(c.port)
	segment := frames.Segment{
		Proto: c.proto, Src: netip.AddrPortFrom(netip.AddrFrom16(from).Unmap(), c.port), Dst: netip.AddrPortFrom(u.vip, 80), Flags: flags, Seq: 100,
	}
	if flags == syn {
		segment.Seq--
	}
	sent := u.feed(front, segment.IP())
	for n := range u.weights {
		if len(sent) == 1 && [6]byte(sent[0].Bytes) == simulate.NeighbourMAC(u.backendAddr(n)) {
			return n
		}
	}
	u.fatalf("%v reached no backend: %x, %v", c, sent, u.Drops())
	return 0
}

func (u *untracked) newClient(proto uint8) client {
	u.ports++
	return client{proto, 1024 + u.ports}
}

func (u *untracked) connect(count int) {
	for range count {
		for _, proto := range protocols {
			c := u.newClient(proto)
			u.open[c] = u.send(c, syn)
			u.check(c)
		}
	}
}

func (u *untracked) check(c client) {
	if got := u.send(c, ack); got != u.open[c] {
		u.fatalf("%v moved from backend %d to %d", c, u.open[c], got)
	}
}

// pass lets most of an idle timeout go by, and then has each connection send one packet.
func (u *untracked) pass() {
	for range 9 {
		u.Advance(untrackedIdle / 10)
		u.Tick(u.Pipeline.Records())
	}
	for _, c := range slices.SortedFunc(maps.Keys(u.open), func(a, b client) int { return int(a.port) - int(b.port) }) {
		u.check(c)
	}
}

func (u *untracked) unsettled() (slots int) {
	for _, l := range u.Snapshot.Listeners {
		if l != nil {
			slots += l.History.Unsettled()
		}
	}
	return slots
}

func (u *untracked) expectRest() {
	clear(u.open)
	for range 4 {
		u.pass()
	}
	u.connect(20)
	held := slices.ContainsFunc(u.Snapshot.Backends, func(b snapshot.Backend) bool { return b.Load != nil && b.Load.Untracked.Load() })
	if u.unsettled() != 0 || u.Flows.Len() != 0 || held {
		u.fatalf("at rest there are %d unsettled slots and %d flows; a backend is held: %t", u.unsettled(), u.Flows.Len(), held)
	}
	for c, n := range u.open {
		if u.weights[n] == 0 {
			u.fatalf("%v went to backend %d, which has left", c, n)
		}
	}
}

func TestNoChangeMovesAnUntrackedConnection(t *testing.T) {
	all := setups("dsr", "ipip")
	rapid.Check(t, func(rt *rapid.T) {
		u := newUntracked(t, rapid.SampledFrom(all).Draw(rt, "setup"), 4096)
		defer func() { u.Close() }()
		u.fatalf = rt.Fatalf
		for range rapid.IntRange(1, 10).Draw(rt, "steps") {
			u.connect(6)
			switch rapid.SampledFrom([]string{"backend", "backend", "backend", "backend", "size", "policy", "tracking", "pool", "none"}).Draw(rt, "change") {
			case "backend":
				u.weights[rapid.IntRange(0, 5).Draw(rt, "which")] = rapid.IntRange(0, 3).Draw(rt, "weight")
				if slices.Max(u.weights[:]) == 0 {
					u.weights[0] = 1
				}
			case "size":
				u.size = 31 + 53 - u.size
			case "policy":
				u.policy = map[string]string{"maglev": "source_hash", "source_hash": "maglev"}[u.policy]
			case "tracking":
				u.tracking = map[string]string{"on_change": "always", "always": "on_change"}[u.tracking]
			case "pool":
				u.pool = map[string]string{"web": "green", "green": "web"}[u.pool]
				u.weights[0], u.weights[5] = u.weights[5], u.weights[0]
			}
			if rapid.IntRange(0, 3).Draw(rt, "by upgrade") == 0 {
				u.upgrade()
			} else {
				u.reloadText(u.text())
			}
			if rapid.Bool().Draw(rt, "wait") {
				u.pass()
			}
		}
		u.pass()
		u.pass()
		u.tracking = "on_change"
		u.reloadText(u.text())
		u.expectRest()
	})
}

func TestOnlyTheSlotsThatMoveGetFlows(t *testing.T) {
	u := newUntracked(t, setups("dsr")[0], 4096)
	defer u.Close()
	u.connect(300)
	u.expectFlows(0)
	u.weights[2] = 1
	u.reloadText(u.text())
	u.pass()
	if flows := u.Flows.Len(); flows < 150 || flows > 300 {
		t.Errorf("%d of 600 connections have flows after a third of the slots moved", flows)
	}
	clear(u.open)
	u.connect(100)
	reached := map[uint8]int{}
	for c, n := range u.open {
		if n == 2 {
			reached[c.proto]++
		}
	}
	if reached[packet.TCP] < 15 || reached[packet.UDP] != 0 {
		t.Errorf("the new backend got %v by protocol, want a third of TCP at once, and UDP only later", reached)
	}
	u.expectRest()
}

func TestAFloodDuringAChangeMovesNoUntrackedConnection(t *testing.T) {
	u := newUntracked(t, setups("ipip")[0], 256)
	defer u.Close()
	u.connect(40)
	u.weights = [6]int{0, 1, 1, 1}
	u.reloadText(u.text())
	for range 6 {
		var opening []client
		for range 20 { // their ACKs come only after the flood's SYNs
			c := u.newClient(packet.TCP)
			u.open[c], opening = u.send(c, syn), append(opening, c)
			for range 40 {
				u.send(u.newClient(packet.TCP), syn)
				u.send(u.newClient(packet.UDP), 0)
			}
		}
		for _, c := range opening {
			u.check(c)
		}
		u.pass()
	}
	u.expectRest()
}

func TestABackendThatIsDownGetsNoSYNEvenUnderPressure(t *testing.T) {
	u := newUntracked(t, setups("dsr")[0], 64)
	defer u.Close()
	u.connect(10)
	u.weights[0] = 0
	u.reloadText(u.text())
	u.Snapshot.Backends[0].State = snapshot.Failing
	for range 500 {
		for _, sent := range u.feed(front, u.flow(packet.TCP, u.newClient(packet.TCP).port).request(syn, "").IP()) {
			if [6]byte(sent.Bytes) == simulate.NeighbourMAC(u.backendAddr(0)) {
				t.Fatal("a SYN went to the backend that is down")
			}
		}
	}
	for c := range u.open {
		u.check(c)
	}
	if u.Drops()["table_full"] == 0 {
		t.Error("there was no pressure")
	}
}

func TestShortConnectionsKeepNoSlotFromSettling(t *testing.T) {
	u := newUntracked(t, setups("dsr")[0], 64)
	defer u.Close()
	u.weights[0] = 0
	u.reloadText(u.text())
	for range 12 {
		for range 100 {
			c := u.newClient(packet.TCP)
			if got := []int{u.send(c, syn), u.send(c, ack), u.send(c, fin|ack)}; slices.Contains(got, 0) {
				t.Fatalf("a new connection's packets went to %v", got)
			}
		}
		u.Advance(untrackedIdle / 10)
		u.Tick(u.Pipeline.Records())
	}
	if u.unsettled() != 0 {
		t.Errorf("%d slots are unsettled after an idle timeout", u.unsettled())
	}
}

// The sample was written during a change, with one table of another size behind it.
func TestSavedHistoriesKeepTheirFormat(t *testing.T) {
	saved := formattest.JSON[plan.Histories](t, "testdata/v1/histories.json")
	u := newUntracked(t, setups("dsr")[0], 4096)
	defer func() { u.Close() }()
	u.connect(50)
	u.weights[2], u.size = 1, 53
	u.reloadText(u.text())
	options := u.Save()
	options.Services.Histories = &saved
	u.Close()
	u.restart(options)
	u.pass()
}
