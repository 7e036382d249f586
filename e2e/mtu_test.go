package e2e

import (
	endian "encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const (
	lowMTU     = 1280
	clampedMSS = 1100
)

// overstateMSS makes a host behind a narrow link announce the MSS of a wide
// one, as it would if the link lay further along. Only ICMP can then save a transfer.
func (r *rig) overstateMSS(host *lab.Host, peer site.Addrs) {
	r.pinRoute(host, peer[r.family], func(route *netlink.Route) { route.AdvMSS = 1440 })
}

func TestPMTUDWithLowMTUAtTheClient(t *testing.T) {
	each(t, site.AllModes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		r.setMTU(r.Client.Host, site.FirstLink, lowMTU)
		r.setMTU(r.Router.Host, site.ClientLink, lowMTU)
		r.overstateMSS(r.Client.Host, r.VIP)
		r.start()
		r.transfer(r.web(), megabyte)
		r.awaitEvent("icmp_relayed")
	})
}

func TestPMTUDWithLowMTUAtTheBackend(t *testing.T) {
	each(t, site.AllModes, site.Options{Backends: 1, TwoArmed: true}, transferWithLowMTUAtTheBackend)
}

func TestPMTUDInACrossFamilyTunnel(t *testing.T) {
	each(t, []site.Mode{site.GRE}, site.Options{Backends: 1, CrossFamily: true}, transferWithLowMTUAtTheBackend)
}

func transferWithLowMTUAtTheBackend(_ *testing.T, r *rig) {
	server, peer, lastHop := r.Backends[0].Host, r.Client.Addrs, r.Balancer
	if r.Mode == site.FullNAT {
		peer = r.SNAT
	} else if r.Mode.Tunnel() {
		lastHop = r.Gateway // so fwd must learn the MTU from an error
	}
	r.setMTU(lastHop.Host, site.SecondLink, lowMTU)
	r.setMTU(server, site.FirstLink, lowMTU)
	r.overstateMSS(server, peer)
	r.start()
	r.transfer(r.web(), megabyte)
	r.awaitEvent("icmp_sent")
}

func everySizeWithDF(w tappedRig) {
	flow, mtu := w.open("udp", w.echo()), backendPathMTU-w.tunnelOverhead()
	expectTooBig := w.watchICMPErrors(w.Client.Host, icmpTooBig)
	for size := 1400; size <= 1500; size++ {
		ip := w.udpPacket(fromClient(flow), w.payloadForPacketSize(size))
		w.inject(ip)
		if size <= mtu {
			w.expectEchoed(flow, w.payloadForPacketSize(size))
		} else {
			expectTooBig(mtu, ip)
		}
	}
}

func tooBigIsFragmented(w tappedRig) {
	flow, before := w.open("udp", w.echo()), len(w.recorded())
	c := fromClient(flow)
	c.mayFragment = true
	w.inject(w.udpPacket(c, w.payloadForPacketSize(1500)))
	w.expectEchoed(flow, w.payloadForPacketSize(1500))
	w.check(flow.Exchange([]byte("after the fragments")))
	w.awaitDatagram([]byte("after the fragments"))
	server := w.Backend(flow.Name).Addrs[site.IPv4]
	for _, frame := range w.recorded()[before:] {
		ip := frame[ethernetHeaderSize:]
		if to := netip.AddrFrom4([4]byte(ip[16:])); len(ip) > backendPathMTU && (to == server || to == c.to.Addr()) {
			w.t.Errorf("%d bytes left on a path that takes %d", len(ip), backendPathMTU)
		}
	}
}

func tooBigIsRateLimited(w tappedRig) {
	const perSecond, burst = 10_000, 1000 // of each worker
	flow := w.open("udp", w.echo())
	ip := w.udpPacket(fromClient(flow), w.payloadForPacketSize(1500))
	start, before := time.Now(), w.status()
	after := before
	labtest.Eventually(w.t, func() error {
		// They wait in the ring, so they come at full speed however slow the test is.
		w.check(w.fwd.Signal(syscall.SIGSTOP))
		w.inject(slices.Repeat([][]byte{ip}, 2*burst)...)
		w.check(w.fwd.Signal(syscall.SIGCONT))
		handled := after.Drops["too_big"] + 2*burst // or the next burst could overflow the ring
		w.awaitStatus("the burst handled", func(s admin.Status) bool { after = s; return s.Drops["too_big"] >= handled })
		if after.Events["answers_suppressed"] == 0 {
			return errors.New("every packet was answered")
		}
		return nil
	})
	most := float64(len(after.Workers)) * (burst + perSecond*time.Since(start).Seconds())
	if sent := after.Events["icmp_sent"] - before.Events["icmp_sent"]; sent == 0 || float64(sent) > most {
		w.t.Errorf("%d errors were sent, want 1 to %.0f", sent, most)
	}
}

func mssIsClamped(w tappedRig) {
	nop := layers.TCPOption{OptionType: layers.TCPOptionKindNop}
	for i, test := range []struct {
		before      []layers.TCPOption
		offer, want uint16
	}{
		{nil, 1460, clampedMSS},
		{[]layers.TCPOption{nop}, 1460, clampedMSS}, // at an odd offset
		{nil, 900, 900},
	} {
		mss := layers.TCPOption{OptionType: layers.TCPOptionKindMSS, OptionData: endian.BigEndian.AppendUint16(nil, test.offer)}
		client, window := packetSpec{from: w.at(w.Client.Addrs, uint16(20020+i)), to: w.echo()}, uint16(4321+i)
		w.expectSYNAnswered(client, w.tcpPacket(client, layers.TCP{SYN: true, Seq: 1000, Window: window, Options: append(test.before, mss)}, nil))
		w.expectMSS(test.want, func(syn *layers.TCP) bool { return syn.Window == window && !syn.ACK })
		if !w.Mode.Direct() {
			w.expectMSS(clampedMSS, func(syn *layers.TCP) bool { return uint16(syn.DstPort) == client.from.Port() && syn.ACK })
		}
	}
}

func (w tappedRig) expectMSS(want uint16, matches func(*layers.TCP) bool) {
	w.t.Helper()
	var syn *layers.TCP
	w.awaitSent("the SYN", func(p gopacket.Packet) bool {
		syn, _ = p.Layer(layers.LayerTypeTCP).(*layers.TCP)
		return syn != nil && syn.SYN && matches(syn)
	})
	for _, option := range syn.Options {
		if option.OptionType == layers.TCPOptionKindMSS && endian.BigEndian.Uint16(option.OptionData) == want {
			return
		}
	}
	w.t.Errorf("a SYN left with %v, want an MSS of %d", syn.Options, want)
}
