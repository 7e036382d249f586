package acl

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/policy/orders"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectBlocks(t *testing.T, m *Manager, want ...string) {
	t.Helper()
	var got []string
	for _, block := range m.Blocks() {
		got = append(got, block.Prefix.String())
		if m.Policy().Gate("web").Check(block.Prefix.Addr()) != Blocked {
			t.Errorf("%s is listed, and not blocked", block.Prefix)
		}
	}
	if !slices.Equal(got, want) || (m.Policy().Gate("web") == nil) != (want == nil) {
		t.Fatalf("blocks %v, want %v", got, want)
	}
}

func TestBlocksExpireOrAreLifted(t *testing.T) {
	store := orders.New()
	store.Put(orders.Order{Kind: orders.Block, Key: "2001:db8:bad::/48"})
	m := NewManager(store)
	_, err := m.Block(orders.Block, prefix("203.0.113.0/24"), time.Hour, noon)
	must(t, err)
	m.Tick(noon.Add(time.Hour - 1))
	expectBlocks(t, m, "203.0.113.0/24", "2001:db8:bad::/48")
	m.Tick(noon.Add(time.Hour))
	expectBlocks(t, m, "2001:db8:bad::/48")

	if _, err := m.Unblock(orders.Block, prefix("2001:db8:bad::1/128")); err == nil || !strings.Contains(err.Error(), "2001:db8:bad::/48") {
		t.Errorf("unblocking part of a block: %v", err)
	}
	_, err = m.Unblock(orders.Block, prefix("2001:db8:bad::/48"))
	must(t, err)
	expectBlocks(t, m)
	expectBlocks(t, NewManager(store))
}

func TestALiftingForTheFleetBeatsABlockThatArrivesLater(t *testing.T) {
	store := orders.New()
	m := NewManager(store)
	missed := orders.Order{Kind: orders.FleetBlock, Key: "203.0.113.0/24", Version: time.Now().Add(-time.Minute).UnixMicro()}
	if lifted, err := m.Unblock(missed.Kind, missed.Blocked()); err != nil || lifted.Prefix != missed.Blocked() {
		t.Errorf("it lifted %+v: %v", lifted, err)
	}
	store.Merge([]orders.Order{missed})
	m.ObeyOrders()
	expectBlocks(t, m)
}

func TestAtTheLimitABlockCanOnlyBeRenewed(t *testing.T) {
	store := orders.New()
	for n := range maxBlocks {
		store.Put(orders.Order{Kind: orders.Block, Key: netip.PrefixFrom(spoofed(n), 32).String()})
	}
	m := NewManager(store)
	if _, err := m.Block(orders.Block, prefix("10.0.0.0/8"), 0, noon); err == nil {
		t.Error("one too many was taken")
	}
	_, err := m.Block(orders.Block, prefix("11.0.0.1/32"), time.Minute, noon)
	must(t, err)
	if lifted := m.Tick(noon.Add(time.Minute)); len(lifted) != 1 {
		t.Error("the new end does not hold")
	}
}
