package fleet

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/policy/orders"
)

func obeyInto(store *orders.Store) func([]orders.Order, []string) (map[string]admin.Effect, error) {
	return func(list []orders.Order, keys []string) (map[string]admin.Effect, error) {
		store.Merge(list)
		effects := map[string]admin.Effect{}
		for _, key := range keys {
			if _, blocked := store.Get(orders.FleetBlock, key); blocked {
				effects[key] = admin.Effect{State: "blocked"}
			}
		}
		return effects, nil
	}
}

func block(n *Node, i int) (key string) {
	key = fmt.Sprintf("10.0.%d.%d/32", i/256, i%256)
	n.Orders.Put(orders.Order{Kind: orders.FleetBlock, Key: key, Since: time.Now()})
	return key
}

func TestANewNodeHasEveryOrderBeforeItHasCaughtUp(t *testing.T) {
	t.Parallel()
	const blocks = 10_000
	first := start(t, 1)
	for i := range blocks {
		block(first, i)
	}
	began, second := time.Now(), start(t, 1, first.name)
	for !second.Status().CaughtUp && time.Since(began) < 6*labtest.Timeout { // the race detector makes JSON slow
		time.Sleep(time.Millisecond)
	}
	if got := len(second.Orders.List(orders.FleetBlock)); got != blocks {
		t.Errorf("it has %d of %d blocks", got, blocks)
	}
	t.Logf("%d blocks took %s", blocks, time.Since(began))
}

func TestCommandsAtOneTimeEachGetTheirAnswer(t *testing.T) {
	t.Parallel()
	first := start(t, 1)
	nodes := []*Node{first, start(t, 1, first.name), start(t, 1, first.name)}
	for _, n := range nodes {
		awaitVotes(t, n, 1, 1)
	}
	var commands sync.WaitGroup
	for i := range 60 {
		commands.Go(func() {
			outcomes, err := nodes[i%3].Confirm(block(nodes[i%3], i))
			if err != nil || len(outcomes) != 3 {
				t.Errorf("%v, %v", outcomes, err)
			}
			for _, o := range outcomes {
				if o.Result != admin.OrderApplied || o.State != "blocked" {
					t.Errorf("block %d: %+v", i, o)
				}
			}
		})
	}
	commands.Wait()
}

func TestAUsualReportFitsADatagram(t *testing.T) {
	const address = "[2001:db8:1234:5678:9abc:def0:1234:5678]:7946"
	n, p := nodeWithPeer()
	n.Orders, p.Orders, p.receipt = orders.New(), true, receipt{Through: 1 << 20, Edition: 1 << 20}
	n.Summarize(admin.Node{State: admin.Degraded, Reasons: []admin.Reason{{Text: strings.Repeat("long ", 1000)}}}, func(*admin.Status) {})
	r := report{From: address, Run: math.MaxUint64, ToRun: math.MaxUint64, Config: math.MaxUint64, Tables: math.MaxUint64, Summary: n.summaryLocked(time.Now())}
	r.Summary.Figures = admin.Figures{EtcdVersion: 1e4, OpenFlows: 1e7, FlowRate: 1e6, PacketRate: 1e8, BitRate: 1e11, RequestRate: 1e6}
	block(n, 1)
	n.addOrdersLocked(&r, p)
	if data, err := json.Marshal(r); err != nil || len(data) > maxDatagram || len(r.Delivery.Orders) != 1 {
		t.Errorf("%v, %d bytes: %s", err, len(data), data)
	}
}

func TestOnlyACurrentSummaryIsShown(t *testing.T) {
	now := time.Now()
	for want, change := range map[string]func(*peer){
		"alive ":                  func(*peer) {},
		"alive it is starting":    func(p *peer) { p.Run++ },
		"alive its release":       func(p *peer) { p.Orders = false },
		"silent its reports":      func(p *peer) { p.reportedAt = now.Add(-reportTimeout) },
		"gone it has left, or st": func(p *peer) { p.goneAt = now },
	} {
		n, p := nodeWithPeer()
		p.Orders, p.reportedAt, p.report = true, now, report{Run: p.Run, Summary: &admin.Summary{Ready: true}}
		change(p)
		node := n.nodesLocked(now)[1]
		if !strings.HasPrefix(node.Contact+" "+node.Problem, want) || (node.Summary != nil) != (want == "alive ") {
			t.Errorf("got %+v, want %q", node, want)
		}
	}
	n, _ := nodeWithPeer()
	n.Summarize(admin.Node{Ready: true}, func(*admin.Status) {})
	if n.summaryLocked(now) == nil || n.summaryLocked(time.Now().Add(reportTimeout)) != nil {
		t.Error("a summary must last until the control loop has been silent for reportTimeout, and no longer")
	}
}

func TestRatesAreForASecondAndSurviveAForgottenService(t *testing.T) {
	var m meter
	at := time.Now()
	measure := func(packets ...uint64) admin.Figures {
		var status admin.Status
		for _, n := range packets {
			status.Services = append(status.Services, admin.Service{Traffic: admin.Traffic{PacketsIn: n, BytesOut: 100 * n}})
		}
		at = at.Add(2 * time.Second)
		m.measure(&status, at)
		return m.figures
	}
	if first, second, third := measure(500, 500), measure(510, 510), measure(520); first != third || third != (admin.Figures{}) || second != (admin.Figures{PacketRate: 10, BitRate: 8000}) {
		t.Errorf("got %+v, %+v and %+v", first, second, third)
	}
}

func TestAcceptsV1ReportWithOrders(t *testing.T) {
	const sample = "testdata/v1/report_orders.json"
	formattest.JSON[report](t, sample)
	n, p := nodeWithPeer()
	n.receiveReport(formattest.Read(t, sample), time.Now())
	store := orders.New()
	store.Merge(p.report.Delivery.Received(time.Now()))
	if len(store.List(orders.FleetBlock, orders.FleetDrain)) != 2 || len(store.All()) != 3 || !p.report.Summary.Ready || p.confirmed().Effects["web 192.0.2.2"].OpenFlows != 3 {
		t.Errorf("read %+v", p.report)
	}
}
