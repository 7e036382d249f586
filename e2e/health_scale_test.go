package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"testing"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
)

// One host answers for a whole prefix. The check of its first address hangs for
// the whole test, so the others are checked meanwhile or not at all.
func TestHangingCheckDoesNotBlock5000Backends(t *testing.T) {
	const backends, rounds, port = 5000, 2, 9000
	r := newPoolRig(t, site.FullNAT, site.IPv4, 1)
	host, prefix := r.Backends[0], netip.MustParsePrefix("10.64.0.0/16")
	r.check(host.AddAddress("lo", netip.PrefixFrom(prefix.Addr().Next(), prefix.Bits())))
	r.check(r.Balancer.SetRoute(prefix, host.Addrs[r.family]))
	var names []string
	for addr := prefix.Addr().Next(); len(names) < backends; addr = addr.Next() {
		names = append(names, addr.String())
	}
	var mu sync.Mutex // guards checks and done
	checks, done := map[string]int{}, 0
	r.serveStalled(host, port, func(request *http.Request) bool {
		name := request.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr).IP.String()
		mu.Lock()
		defer mu.Unlock()
		checks[name]++
		if checks[name] == rounds {
			done++
		}
		return name == names[0]
	})
	r.pool()["backends"], r.config.Dataplane["max_flows"] = names, 100_000
	r.start()

	stop := r.repeat(r.requestOnce, echoInTurn(r.openMany("tcp", 4)), echoInTurn(r.openMany("udp", 4)))
	r.pool()["health"] = site.Keys{"type": "http", "port": port, "interval": "2s", "timeout": "1h"}
	r.reload()
	r.check(lab.Await(t.Context(), stallTimeout, func() error {
		mu.Lock()
		defer mu.Unlock()
		if done != backends-1 || checks[names[0]] != 1 {
			return fmt.Errorf("%d backends had %d checks, and the hanging one %d", done, rounds, checks[names[0]])
		}
		return nil
	}))
	stop()
	for _, shown := range r.poolStatus(site.Pool).Backends {
		if shown.State != "up" || len(shown.Transitions) != 1 {
			t.Fatalf("the status shows %+v", shown)
		}
	}
	drops := r.status().Drops
	delete(drops, "nic_tx_failed") // it counts the host's frames too, and a burst of checks can overflow a veth's ring
	if len(drops) > 0 {
		t.Errorf("fwd dropped frames: %v", drops)
	}
}
