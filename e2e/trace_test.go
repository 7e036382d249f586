package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// startTrace returns once the trace sees every packet.
func (r *rig) startTrace(args ...string) *lab.Process {
	r.t.Helper()
	p, err := r.Balancer.Start(exec.Command(binary, append([]string{"trace", "--socket", r.fwd.Socket}, args...)...))
	r.check(err)
	awaitOutput(r.t, p, "tracing")
	return p
}

func TestTraceSuspendsOffloadOfMatchingFlows(t *testing.T) {
	eachCached(t, []site.Mode{site.FullNAT, site.GRE}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		r.start()
		flow, other := r.open("udp", r.echo()), r.open("tcp", r.echo())
		r.awaitCached(flow)
		filter, each := fmt.Sprint("udp port ", flow.Local().Port()), 2
		if r.Mode.Direct() {
			each = 1
		}
		p := r.startTrace(filter)
		r.awaitCached(other)
		r.keepBusy(flow)
		labtest.Eventually(t, func() error {
			if seen := strings.Count(p.Output(), " forwarded"); seen != each*busyEchoes {
				return fmt.Errorf("%d packets, want %d:\n%s", seen, each*busyEchoes, p.Output())
			}
			return nil
		})
		r.check(p.Signal(os.Interrupt))
		expectExit(r.t, p, 0, fmt.Sprintf("udp %s > %s length", flow.Local(), r.echo()), r.Backends[0].Addrs[r.family].String(),
			fmt.Sprintf("%d verdicts shown, 0 lost", each*busyEchoes))
		r.flows("--kill", "--protocol", "tcp")
		r.awaitCached(flow)
	})
}

func TestTraceShowsDropsAndWritesPcapng(t *testing.T) {
	labtest.RequireProgram(t, "tshark")
	r := newRig(t, site.Options{Mode: site.NAT, Backends: 1}, site.IPv4)
	r.start()
	flow, file := r.open("udp", r.echo()), filepath.Join(t.TempDir(), "trace.pcapng")
	capture, drops := r.startTrace("-c", "3", "-w", file, "udp"), r.startTrace("--drops", "--json", "-c", "1", "udp")
	r.expectAlive(flow)
	r.command("drain", site.Pool, site.Addresses(r.Backends, r.family)[0])
	if r.tryUDPEcho() == nil {
		t.Fatal("a drained backend answered")
	}

	expectExit(r.t, drops, 0)
	p := fromJSON[admin.TraceEntry](t, strings.Split(drops.Output(), "\n")[1])
	if p.Verdict != admin.Dropped || p.Reason != "no_backend" || p.Received.Destination != r.echo().String() || p.Sent[0].Protocol != "icmp" {
		t.Errorf("the drop is shown as %s", drops.Output())
	}

	expectExit(r.t, capture, 0, "3 verdicts shown")
	args := []string{"-n", "-r", file, "-T", "fields", "-E", "occurrence=f"}
	for _, field := range []string{"frame.interface_name", "frame.packet_flags_direction", "ip.src", "ip.dst", "frame.comment"} {
		args = append(args, "-e", field)
	}
	got, err := exec.CommandContext(r.boundedContext(), "tshark", args...).Output()
	r.check(err)
	client, vip, server, want := flow.Local().Addr(), r.echo().Addr(), flow.Server.Addr(), ""
	row := r.Interfaces()[0] + "\t0x0000000%d\t%s\t%s\t%s\n"
	want += fmt.Sprintf(row, 1, client, vip, "forwarded") + fmt.Sprintf(row, 2, client, server, "forwarded")
	want += fmt.Sprintf(row, 1, server, client, "forwarded") + fmt.Sprintf(row, 2, vip, client, "forwarded")
	want += fmt.Sprintf(row, 1, client, vip, "dropped: no_backend (icmp_sent)") + fmt.Sprintf(row, 2, vip, client, "dropped: no_backend (icmp_sent)")
	if string(got) != want {
		t.Errorf("tshark read\n%swant\n%s", got, want)
	}
}

func TestStalledTraceBlocksNothing(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT, Backends: 1}, site.IPv4)
	r.start()
	flow := r.open("udp", r.echo())
	var traces []*lab.Process
	for _, filter := range []string{"udp", "udp", "icmp", "icmp"} {
		traces = append(traces, r.startTrace("-s", "65535", "-w", os.DevNull, filter))
	}
	r.expectCommandFails("4 traces are running", "trace")
	r.check(traces[0].Signal(syscall.SIGSTOP))
	r.check(traces[1].Signal(syscall.SIGSTOP))
	for range 500 { // more than the socket and the queue hold
		r.check(flow.Exchange(make([]byte, 1000)))
	}
	r.reload()
	r.check(traces[3].Kill())
	r.expectListed([]*backend.Flow{flow})
	r.check(traces[1].Signal(syscall.SIGCONT))
	last := r.startTrace("icmp") // in the killed one's place

	r.upgrade()
	r.expectAlive(flow)
	expectExit(r.t, last, 1, "fwd is stopping")
	expectExit(r.t, traces[1], 1, "lost for lack of room")
	if strings.Contains(traces[1].Output(), " 0 lost") {
		t.Errorf("the reader that had stalled was told of no loss:\n%s", traces[1].Output())
	}
	r.check(traces[0].Signal(syscall.SIGCONT))
	expectExit(r.t, traces[0], 1, "broke off")
}
