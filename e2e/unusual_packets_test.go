package e2e

import (
	"bytes"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// backendPathMTU lies among the sizes that everySizeWithDF tries.
const backendPathMTU = 1480

// The cases share a site, so that one capture holds every kind of packet.
func TestUnusualPackets(t *testing.T) {
	each(t, site.AllModes, site.Options{}, func(_ *testing.T, r *rig) {
		for _, b := range r.Backends {
			r.pinRoute(r.Balancer.Host, b.Addrs[r.family], func(route *netlink.Route) { route.MTU = backendPathMTU })
		}
		r.config.Services["tcp-echo"]["max_mss"] = clampedMSS
		r.addPortRanges()
		w := r.startTapped()
		w.transfer(w.web(), megabyte/10)

		w.step("port ranges", portRanges)
		w.step("padding", paddingIsNotPayload)
		w.step("options and extension headers", optionsAndExtensions)
		w.step("source routes", sourceRoutesAreDropped)
		w.step("fragments in six orders", fragmentsInSixOrders)
		w.step("largest datagram", largestDatagram)
		if r.Mode == site.NAT {
			w.step("fragments of no flow", directFragmentsAreRouted)
		}
		w.step("overlaps", overlapsAreDropped)
		w.step("hop count", ttlIsDecremented)
		w.step("MSS clamp", mssIsClamped)
		w.step("every size with DF", everySizeWithDF)
		if r.family == site.IPv4 {
			w.step("too big without DF", tooBigIsFragmented)
		}
		w.step("ICMP errors", icmpErrorsFollowTheirFlow)
		w.step("tshark", captureIsClean)
		w.step("rate limit", tooBigIsRateLimited)
		w.step("stray fragments", incompleteFragmentsHarmNothing)
	})
}

// captureIsClean ends the capture and has tshark check it. A damaged frame is
// added at the end, to prove that tshark's checks are on.
func captureIsClean(w tappedRig) {
	labtest.RequireProgram(w.t, "tshark")
	w.stopRecording()
	damaged := w.frame(w.udpPacket(packetSpec{from: w.at(w.Client.Addrs, 7), to: w.echo()}, []byte("damaged")))
	damaged[len(damaged)-1]++
	frames := append(slices.Clone(w.recorded()), damaged)
	if len(frames) < 50 {
		w.t.Fatalf("only %d frames were captured", len(frames))
	}

	var capture bytes.Buffer
	file := pcapgo.NewWriter(&capture)
	w.check(file.WriteFileHeader(1<<17, layers.LinkTypeEthernet))
	for _, frame := range frames {
		w.check(file.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	// tshark sums a TCP segment that an error quotes as if none of it were cut off.
	args, faults := []string{"-n", "-r", "-"}, `_ws.malformed || (tcp.checksum.status == "Bad" && !icmp && !icmpv6)`
	for _, protocol := range []string{"ip", "tcp", "udp"} {
		args = append(args, "-o", protocol+".check_checksum:TRUE")
	}
	for _, protocol := range []string{"ip", "udp", "icmp", "icmpv6"} {
		faults += fmt.Sprintf(` || %s.checksum.status == "Bad"`, protocol)
	}
	// Payloads are arbitrary bytes, whatever their ports may suggest.
	args = append(args, "-d", "tcp.port==1-65535,echo", "-d", "udp.port==1-65535,echo")
	var report, stderr strings.Builder
	tshark := exec.CommandContext(w.boundedContext(), "tshark", append(args, "-Y", faults)...)
	tshark.Stdin, tshark.Stdout, tshark.Stderr = &capture, &report, &stderr
	if err := tshark.Run(); err != nil {
		w.t.Fatalf("tshark: %v\n%s", err, &stderr)
	}
	if lines := strings.TrimSpace(report.String()); strings.Contains(lines, "\n") || !strings.HasPrefix(lines, fmt.Sprint(len(frames), " ")) {
		w.t.Errorf("tshark should object to frame %d alone:\n%.3000s", len(frames), lines)
	}
}
