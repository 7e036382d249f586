package e2e

import (
	"fmt"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/site"
)

func TestFragmentsWithQUICOffloadAndACL(t *testing.T) {
	const size, parts = 4000, 3
	r := newCombinedRig(t, site.FullNAT, site.IPv6, 2)
	var backends []site.Keys
	for i, b := range r.Backends {
		backends = append(backends, site.Keys{"address": b.Addrs[r.family].String(), "server_id": fmt.Sprintf("00a0%02x", i)})
	}
	r.pool()["backends"] = backends
	r.config.Services["udp-echo"]["quic"] = site.Keys{"nonce_length": 4}
	allowed, denied := r.clientAt(31), r.clientAt(30)
	r.start()
	addressedTo := func(server int) []byte {
		const shortHeader, idLength = 0x40, 7
		datagram := patterned(server, size)
		copy(datagram, []byte{shortHeader, idLength, 0, 0xa0, byte(server)})
		return datagram
	}

	// Only the first fragment has the connection ID, and the cache has the flow's replies.
	flow, refused := r.openFrom(allowed, "udp", r.echo()), r.openFrom(denied, "udp", r.echo())
	for _, server := range []int{0, 1, 0} {
		r.awaitCached(flow)
		r.check(flow.Exchange(addressedTo(server)))
		if flow.Name != r.Backends[server].Name {
			t.Fatalf("%s answered a datagram for %s", flow.Name, r.Backends[server].Name)
		}
	}

	expectDropped := func(reason string) {
		t.Helper()
		_, err := refused.Conn.Write(addressedTo(0))
		r.check(err)
		r.awaitStatus("every fragment dropped as "+reason, func(s admin.Status) bool { return s.Drops[reason] == parts })
		r.check(flow.Exchange(addressedTo(1)))
	}
	r.check(refused.Exchange(addressedTo(0)))
	r.config.Services["udp-echo"]["deny"] = denied.Source.Addr().String()
	r.reload()
	expectDropped("denied_prefix")
	r.command("block", denied.Source.Addr().String())
	expectDropped("blocked")
}
