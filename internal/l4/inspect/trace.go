package inspect

import (
	"context"
	"fmt"
	"net"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/trace"
)

var counterNames = dataplane.CounterNames()

// pollInterval, with the size of a tap, bounds the rate of a trace.
const pollInterval = 20 * time.Millisecond

// TraceOptions validates a request, and compiles its filter.
func TraceOptions(r admin.TraceRequest) (trace.Options, error) {
	if r.SnapLength < 0 || r.SnapLength > trace.MaxSnapLength {
		return trace.Options{}, fmt.Errorf("snaplen must be from 0 to %d bytes, not %d", trace.MaxSnapLength, r.SnapLength)
	}
	filter, err := trace.ParseFilter(r.Filter)
	return trace.Options{Filter: filter, DropsOnly: r.DropsOnly, SnapLength: r.SnapLength}, err
}

// StreamTrace sends an empty batch, and then the tap's entries until ctx ends. It uses routes only
// to name ports, whose numbers do not change while fwd runs.
func StreamTrace(ctx context.Context, tap *trace.Tap, routes *fib.Table, clock func(time.Duration) time.Time, send func(admin.Batch[admin.TraceEntry]) error) error {
	var batch admin.Batch[admin.TraceEntry]
	err, ticks := send(batch), time.Tick(pollInterval)
	for err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticks:
		}
		entries, lost := tap.Take()
		if len(entries) == 0 && lost == batch.Lost {
			continue
		}
		batch.Items, batch.Lost = batch.Items[:0], lost
		origin := clock(0)
		for i := range entries {
			entry := entryOf(&entries[i], routes)
			entry.At = origin.Add(entries[i].At)
			batch.Items = append(batch.Items, entry)
		}
		err = send(batch)
	}
	return err
}

func entryOf(from *trace.Entry, routes *fib.Table) admin.TraceEntry {
	p := admin.TraceEntry{Worker: from.Worker, Verdict: admin.Forwarded}
	p.Reason, p.Events = counterNames.Of(from.Drop, from.Events)
	for i := range from.Packets {
		if described := packetOf(&from.Packets[i], routes); from.Packets[i].Direction == trace.Received {
			p.Received = &described
		} else {
			p.Sent = append(p.Sent, described)
		}
	}
	switch {
	case p.Received == nil:
		p.Verdict = admin.Originated
	case p.Reason != "":
		p.Verdict = admin.Dropped
	case from.Answered:
		p.Verdict = admin.Answered
	case len(p.Sent) == 0:
		p.Verdict = admin.Absorbed
	}
	return p
}

func packetOf(from *trace.Packet, routes *fib.Table) admin.Packet {
	p := admin.Packet{Size: from.Size, Bytes: from.Bytes}
	switch from.Direction {
	case trace.ToKernel:
		p.Interface = "kernel"
	case trace.ToProber:
		p.Interface = "prober"
	default:
		p.MAC = net.HardwareAddr(from.Peer[:]).String()
		for i := range routes.Links {
			if link := &routes.Links[i]; link.Port == from.Port {
				p.Interface = link.Device().Name
			}
		}
	}
	if !from.Parsed {
		return p
	}
	p.Protocol, p.Source, p.Destination = protocolName(from.Proto), from.Src.IP().String(), from.Dst.IP().String()
	p.Detail = summaryOf(&from.Header)
	if from.Class != packet.Segment {
		return p
	}
	p.Source, p.Destination = from.Source().String(), from.Destination().String()
	if from.Proto == packet.UDP {
		p.Detail = fmt.Sprint("length ", from.Payload)
		return p
	}
	p.Detail += fmt.Sprint(" seq ", from.Seq)
	if from.Flags&packet.ACK != 0 {
		p.Detail += fmt.Sprint(" ack ", from.Ack)
	}
	p.Detail += fmt.Sprint(" length ", from.Payload)
	return p
}

// summaryOf gives a packet's TCP flags or ICMP type, without sequence numbers or lengths.
func summaryOf(h *trace.Header) string {
	switch {
	case h.Class == packet.Fragment:
		return "fragment"
	case h.Class == packet.ICMP && h.Proto == packet.ICMPv4:
		return fmt.Sprintf("%s, code %d", ipv4.ICMPType(h.Type), h.Code)
	case h.Class == packet.ICMP:
		return fmt.Sprintf("%s, code %d", ipv6.ICMPType(h.Type), h.Code)
	case h.Proto != packet.TCP:
		return ""
	}
	flags := "["
	for bit, letter := range "FSRP.UEW" { // as tcpdump has them
		if h.Flags&(1<<bit) != 0 {
			flags += string(letter)
		}
	}
	return flags + "]"
}

var protocolNames = [256]string{
	packet.TCP: "tcp", packet.UDP: "udp", packet.ICMPv4: "icmp", packet.ICMPv6: "icmp6",
	unix.IPPROTO_IPIP: "ipip", unix.IPPROTO_IPV6: "ipip", unix.IPPROTO_GRE: "gre",
}

func protocolName(number uint8) string {
	if name := protocolNames[number]; name != "" {
		return name
	}
	return fmt.Sprint("protocol ", number)
}
