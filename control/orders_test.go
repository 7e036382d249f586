package control_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/lab/loopback"
)

const blockedClient = "127.0.0.9"

// giveOrders drains backend a and the node, and blocks a client.
func (r *rig) giveOrders() []error {
	ctx := r.t.Context()
	return []error{errorOf(r.Drain(ctx, "app", r.a.Address)), errorOf(r.Block(ctx, blockedClient, 0)), errorOf(r.DrainNode(ctx))}
}

func (r *rig) liftOrders() error {
	ctx := r.t.Context()
	return errors.Join(errorOf(r.Enable(ctx, "app", r.a.Address)), errorOf(r.Unblock(ctx, blockedClient)), errorOf(r.EnableNode(ctx)))
}

// expectOrders checks that all or none of giveOrders' are in force.
func (r *rig) expectOrders(inForce bool) {
	r.t.Helper()
	if inForce {
		check(r.t, r.checkServedBy("b"))
	} else {
		r.awaitServedBy("a", "b")
	}
	_, refusal := loopback.Get(blockedClient, r.Address)
	if drained := r.MustStatus().Node.Drained; drained != inForce || (refusal != nil) != inForce {
		r.t.Fatalf("the node is drained: %t; the client is refused: %v; want %t", drained, refusal, inForce)
	}
}

func (r *rig) upgrade() {
	r.t.Helper()
	check(r.t, errorOf(r.Upgrade(r.t.Context(), "")))
}

func (r *rig) crash() {
	r.t.Helper()
	p := r.Process()
	p.Signal(syscall.SIGKILL)
	p.AwaitExit()
}

func TestOrdersOutliveACrashAndSoDoesLiftingThem(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	check(t, errors.Join(r.giveOrders()...))
	r.crash()
	r.Start()
	r.expectOrders(true)
	r.upgrade()
	check(t, r.liftOrders())
	r.crash()
	r.Start()
	r.expectOrders(false)
}

func TestAnUpgradeKeepsOrdersThatCannotBeSaved(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	check(t, errors.Join(os.RemoveAll(r.StateDir), os.WriteFile(r.StateDir, nil, 0o600)))
	for _, err := range r.giveOrders() {
		if err == nil || !strings.Contains(err.Error(), "a restart would undo that") {
			t.Errorf("an order that was not saved gave %v", err)
		}
	}
	r.upgrade()
	r.expectOrders(true)

	check(t, os.Remove(r.StateDir))
	check(t, errorOf(r.Drain(t.Context(), "app", r.a.Address))) // it changes nothing, but has the save tried
	r.crash()
	r.Start()
	r.expectOrders(true)
}

func TestAHungDiskHoldsUpNeitherAnOrderNorItsCommand(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	stall := loopback.StallFile(t, r.WriteFile("state/orders.lock", ""))
	result := inBackground(func() error { return errorOf(r.Drain(t.Context(), "app", r.a.Address)) })
	stall.AwaitReached()
	r.AwaitState("app", r.a, "drained")
	if err := <-result; err == nil || !strings.Contains(err.Error(), "has not finished a write") {
		t.Errorf("the command gave %v", err)
	}
	stall.Release()
	check(t, errorOf(r.Drain(t.Context(), "app", r.a.Address)))
}

func TestOrdersGivenWhileASuccessorStartsReachIt(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	slowUpgrade := func(poolKeys string, meanwhile func() error) {
		r.Write(r.config(poolKeys, ""))
		finish := r.beginSlowUpgrade()
		check(t, meanwhile())
		check(t, finish())
	}
	slowUpgrade("policy: round_robin", func() error { return errors.Join(r.giveOrders()...) })
	r.expectOrders(true)
	slowUpgrade("policy: round_robin, drain_timeout: 1m", r.liftOrders) // the successor shortens the drain after it was lifted
	r.expectOrders(false)
}

func TestASuccessorThatFailsHasWrittenNothing(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	check(t, errors.Join(r.giveOrders()...))
	r.WriteFile("state/blocks.json", "damaged")
	r.WriteFile("state/node-drained.json", "")
	r.WriteFile("state/history/index.json", "damaged")
	contents := func() (all string) {
		check(t, filepath.WalkDir(r.StateDir, func(path string, _ os.DirEntry, err error) error {
			data, _ := os.ReadFile(path)
			all += fmt.Sprintf("%s: %s\n", path, data)
			return err
		}))
		return all
	}
	before := contents()
	// The successor's file lacks the drained backend, and names a log that cannot be opened.
	r.Write(strings.Replace(r.config("", "access_log: missing/log"), r.a.Address+", ", "", 1))
	if err := errorOf(r.Upgrade(t.Context(), "")); err == nil || !strings.Contains(err.Error(), "missing/log") {
		t.Fatalf("the upgrade gave %v", err)
	}
	if after := contents(); after != before {
		t.Errorf("state_dir was\n%s\nand is\n%s", before, after)
	}
	r.expectOrders(true)
}
