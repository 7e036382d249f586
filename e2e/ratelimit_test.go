package e2e

import (
	"flag"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/site"
)

// hourly earns no token while a test runs.
func hourly(burst int) site.Keys { return site.Keys{"rate": "1/h", "burst": burst} }

func TestNewFlowsAreLimitedPerSourceAndPerService(t *testing.T) {
	each(t, []site.Mode{site.DSR}, site.Options{}, func(_ *testing.T, r *rig) {
		r.config.Services["tcp-echo"]["rate_limits"] = site.Keys{"flows_per_source": hourly(2)}
		r.config.Services["udp-echo"]["rate_limits"] = site.Keys{"flows": hourly(2)}
		heavy, neighbour := r.clientAt(30), r.clientAt(31)
		r.start()
		for protocol, reason := range map[string]string{"tcp": "source_flow_limit", "udp": "service_flow_limit"} {
			first, second := r.openFrom(heavy, protocol, r.echo()), r.openFrom(heavy, protocol, r.echo())
			r.reload() // which refills nothing
			r.expectUnanswered(heavy, protocol, reason)
			r.expectAlive(first, second)
		}
		if r.family == site.IPv4 {
			r.openFrom(neighbour, "tcp", r.echo())
		} else {
			r.expectUnanswered(neighbour, "tcp", "source_flow_limit") // it shares the /64
		}
	})
}

func TestPacketLimitHoldsForCachedFlowsAndUnderSpoofing(t *testing.T) {
	const burst, forged = 20, 500
	r := newRig(t, site.Options{Mode: site.NAT, Offload: true}, site.IPv4)
	heavy, fresh := r.clientAt(30), r.clientAt(31)
	r.start()
	flow := r.openFrom(heavy, "udp", r.echo())
	r.awaitAllCached(flow)
	r.config.Services["udp-echo"]["rate_limits"] = site.Keys{"packets_per_source": hourly(burst), "max_sources": 64}
	r.reload()
	for range burst {
		r.expectAlive(flow)
	}
	exceed := func() {
		_, err := flow.Conn.Write([]byte("one too many"))
		r.check(err)
	}
	r.expectDropped("source_packet_limit", 1, exceed)

	w := r.tapBalancer()
	for n := range forged {
		source := netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)})
		w.inject(r.udpPacket(packetSpec{from: netip.AddrPortFrom(source, 4000), to: r.echo()}, nil))
	}
	r.awaitStatus("the forged flows", func(s admin.Status) bool { return s.Flows.Tracked == 1+forged })
	r.expectDropped("source_packet_limit", 1, exceed)
	r.expectAlive(r.openFrom(fresh, "udp", r.echo()))
}

func TestBandwidthIsPolicedAndTCPGetsThrough(t *testing.T) {
	const size, bytesPerSecond, burst = 1 << 20, 2e6, 500 * time.Millisecond
	eachCached(t, []site.Mode{site.FullNAT, site.DSR}, site.Options{}, func(t *testing.T, r *rig) {
		if r.Mode == site.DSR {
			r.config.Services["http"]["tracking"] = "on_change"
		}
		r.start()
		r.config.Services["http"]["rate_limits"] = site.Keys{"bandwidth": "16Mbit/s"}
		r.reload()
		began, seen := time.Now(), float64(size)
		if r.Mode != site.DSR {
			seen *= 2
		}
		r.transfer(r.web(), size)
		if took := time.Since(began); (took + burst).Seconds() < seen/bytesPerSecond {
			t.Errorf("%.0f bytes passed in %s", seen, took)
		}
		expectText(t, r.command("status"), "http: 16Mbit/s")
	})
}

var measureGoodput = flag.Bool("goodput", false, "measure what one TCP stream carries under a bandwidth limit")

// This is a measurement, and so runs only on request.
func TestGoodputUnderABandwidthLimit(t *testing.T) {
	if !*measureGoodput {
		t.Skip("it needs -goodput")
	}
	const ideal = 6 * time.Second
	for _, megabits := range []int64{1, 10, 100} {
		t.Run(fmt.Sprint(megabits, "Mbit"), func(t *testing.T) {
			r := newRig(t, site.Options{Mode: site.NAT}, site.IPv4)
			r.config.Services["http"]["rate_limits"] = site.Keys{"bandwidth": fmt.Sprint(megabits, "Mbit/s")}
			r.start()
			began := time.Now()
			r.transfer(r.web(), megabits*1e6/8*int64(ideal.Seconds())/2)
			share := ideal.Seconds() / time.Since(began).Seconds()
			t.Logf("the payload was %.0f%% of the limit", 100*share)
			if share < 0.85 || share > 1.15 {
				t.Error("that is not within 15% of it")
			}
		})
	}
}
