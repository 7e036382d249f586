package e2e

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestTransfer100MBEachWay(t *testing.T) {
	eachLayout(t, site.Modes, func(t *testing.T, r *rig) {
		const size = 100 * megabyte
		r.start()
		r.transfer(r.web(), size)

		labtest.Eventually(t, func() error {
			traffic := r.serviceStatus("http").Traffic
			if traffic.BytesIn < size || r.Mode.Direct() && traffic.BytesOut != 0 || !r.Mode.Direct() && traffic.BytesOut < size {
				return fmt.Errorf("%d bytes went each way, and fwd counted %+v", size, traffic)
			}
			return nil
		})
		// Each direction takes more than size/1500 packets.
		if offloaded := r.status().Events[packetsOffloaded]; r.Offload && offloaded < size/1500/2 || !r.Offload && offloaded != 0 {
			t.Errorf("with offload %t, the XDP program forwarded %d packets", r.Offload, offloaded)
		}
	})
}

func TestThousandConnectionsSpreadEvenly(t *testing.T) {
	each(t, site.Modes, site.Options{Backends: 4}, func(t *testing.T, r *rig) {
		r.start()
		counts := r.countByBackend(1000)
		status := r.status()
		for _, b := range r.Backends {
			// Five standard deviations around 250.
			if count := counts[b.Name]; count < 180 || count > 320 {
				t.Errorf("uneven: %v", counts)
			}
			counted, err := site.FindBackend(status, site.Pool, b.Addrs[r.family].String())
			r.check(err)
			if counted.FlowsTotal != uint64(counts[b.Name]) {
				t.Errorf("%s answered %d connections, but fwd counted %d", b.Name, counts[b.Name], counted.FlowsTotal)
			}
		}
		r.expectNoDrops()
	})
}

func TestWeightsSetTheShares(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.DSR, Backends: 2}, site.IPv4)
	names := site.Addresses(r.Backends, r.family)
	r.pool()["backends"] = []site.Keys{{"address": names[0], "weight": 1}, {"address": names[1], "weight": 3}}
	r.start()
	if counts := r.countByBackend(1000); counts["backend-1"] < 180 || counts["backend-1"] > 320 {
		t.Errorf("weights 1 and 3 gave %v", counts)
	}
}

func TestAddressesThatTheBackendSees(t *testing.T) {
	eachLayout(t, site.Modes, func(t *testing.T, r *rig) {
		r.start()
		for _, vip := range []site.Addrs{r.VIP, r.OnLinkVIP} {
			for _, protocol := range protocols {
				to := r.at(vip, backend.EchoPort)
				flow := r.open(protocol, to)
				want := backend.Identity{Name: flow.Name, Client: flow.Local(), Server: to}
				if !r.Mode.Direct() {
					want.Server = r.at(r.Backend(flow.Name).Addrs, backend.EchoPort)
				}
				if r.Mode == site.FullNAT {
					want.Client = r.at(r.SNAT, flow.Client.Port())
				}
				if flow.Identity != want {
					t.Errorf("%s to %s: %s, want %s", protocol, to, flow.Identity, want)
				}
			}
		}
	})
}

func TestNATRewritesThePort(t *testing.T) {
	each(t, natModes, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		server := r.at(r.Backends[0].Addrs, backend.OtherEchoPort)
		r.pool()["backends"] = []string{server.String()}
		delete(r.config.Services, "http")
		r.start()
		for _, protocol := range protocols {
			flow := r.open(protocol, r.echo())
			r.expectAlive(flow)
			if flow.Server != server {
				t.Errorf("%s: %s, want it on %s", protocol, flow.Identity, server)
			}
		}
	})
}

func TestOnePoolServesBothFamilies(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.config = r.Config(site.Families...)
	r.start()
	for _, r.family = range site.Families {
		if counts := r.countByBackend(100); len(counts) != len(r.Backends) {
			t.Errorf("%s reached only %v", r.family, counts)
		}
	}
}

func TestUDPFlowsSpreadAndKeepTheirBackend(t *testing.T) {
	eachLayout(t, site.Modes, func(t *testing.T, r *rig) {
		r.start()
		reached := map[string]bool{}
		for i, flow := range r.openMany("udp", 100) {
			reached[flow.Name] = true
			first := flow.Identity
			r.check(flow.Exchange(bytes.Repeat([]byte{byte(i)}, 13*i))) // odd and even sizes, from none to large
			if flow.Identity != first {
				t.Fatalf("a flow moved: first %s, then %s", first, flow.Identity)
			}
		}
		if len(reached) != len(r.Backends) {
			t.Errorf("100 flows reached only %v", reached)
		}
		r.expectNoDrops()
	})
}

func TestCurl(t *testing.T) {
	labtest.RequireProgram(t, "curl")
	eachMode(t, func(t *testing.T, r *rig) {
		const seed, size = 7, 5 * megabyte
		r.start()
		curl := func(path string, args ...string) string {
			url := fmt.Sprintf("http://%s%s", r.at(r.OnLinkVIP, backend.HTTPPort), path)
			return r.run(r.Client.Host, "curl", append([]string{"-qsSfg", "--noproxy", "*", url}, args...)...)
		}
		file := filepath.Join(t.TempDir(), "download")
		curl(fmt.Sprintf("/download?seed=%d&bytes=%d", seed, size), "-o", file)
		got, err := os.ReadFile(file)
		r.check(err)
		if want, _ := io.ReadAll(backend.Content(seed, size)); !bytes.Equal(got, want) {
			t.Fatalf("the download of %d bytes differs from the %d that were sent", len(got), len(want))
		}
		r.check(backend.VerifyHash(strings.TrimSpace(curl("/upload", "--data-binary", "@"+file)), seed, size))
	})
}
