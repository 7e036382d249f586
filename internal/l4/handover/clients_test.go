package handover

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
)

func persistentPool(t *testing.T) (*pool.Manager, *balance.Picker) {
	pools := pool.New(pool.Options{})
	t.Cleanup(pools.Close)
	pools.Apply([]config.Pool{{
		Name: "web", TableSize: 251, Backends: []config.Backend{{Addr: netip.MustParseAddr("192.0.2.1"), Weight: 1}},
		Persistence: &balance.Persistence{TTL: time.Hour, IPv4Prefix: 32, MaxEntries: 100},
	}})
	return pools, pools.View().Pools["web"].IPv4
}

func TestOnlyTheLatestClientsAreLeftForThePause(t *testing.T) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	ours, err := newChannel(pair[0])
	theirs, other := newChannel(pair[1])
	if err := errors.Join(err, other); err != nil {
		t.Fatal(err)
	}
	defer ours.Close()
	oldPools, old := persistentPool(t)
	newPools, next := persistentPool(t)
	go func() {
		defer theirs.Close() // a failure here fails the other end
		p := Predecessor{channel: theirs}
		if err := p.ReceiveFlows(nil, newPools, "", nil); err == nil {
			_, _ = p.AwaitCommit()
		}
	}()

	if _, _, err := ours.receive(msgReady); err != nil {
		t.Fatal(err)
	}
	s := Successor{channel: ours, wantsClients: true}
	for i, step := range []func() error{func() error { return s.PrecopyClients(oldPools) }, s.FinishFlows} {
		client := balance.Request{Source: netip.AddrFrom4([4]byte{198, 51, 100, byte(i)}), Now: balance.Now()}
		old.Pick(client)
		err := step()
		if preview, _ := next.DryRun(client); err != nil || !preview.Remembered {
			t.Fatalf("step %d: %v; the successor lacks the client", i, err)
		}
	}
}
