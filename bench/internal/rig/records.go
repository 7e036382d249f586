package rig

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/conntrack"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// A table of minSavedFlows or more is filled from a file, as after a restart.
	// Sending ten million flows through the kernel would take up to a minute.
	minSavedFlows = 100_000
	// tinyCapacity is max_flows for the short run in readCatalog.
	tinyCapacity = 1000
)

// RecordBuilder makes the records of established flows, to fill a table without packets.
type RecordBuilder struct {
	mode     wire.Rewrite
	traffic  wire.Traffic
	listener uint16
	backends [wire.Backends]struct {
		id   uint32
		addr packet.Addr
	}
	snat [wire.SNATAddresses]packet.Addr
}

// NewRecordBuilder takes the same mode, traffic and mapAddr as Config, and the IDs that the
// balancer has assigned to its listener and backends.
func NewRecordBuilder(mode wire.Rewrite, traffic wire.Traffic, mapAddr func(netip.Addr) netip.Addr, listener uint16, backends map[netip.Addr]uint32) *RecordBuilder {
	s := &RecordBuilder{mode: mode, traffic: traffic, listener: listener}
	for n := range s.backends {
		addr := mapAddr(wire.Backend(n))
		s.backends[n].id, s.backends[n].addr = backends[addr], packet.AddrFrom(addr)
	}
	for n := range s.snat {
		s.snat[n] = packet.AddrFrom(mapAddr(wire.SNAT(n)))
	}
	return s
}

// Fill writes a flow's record into r.
func (s *RecordBuilder) Fill(r *flowrecord.Record, flow uint32, state conntrack.State) {
	// There is a range of ports for each pair of a backend and an SNAT address.
	// Each round of flows takes one port from every pair, in a different order.
	const pairs, coprime = wire.Backends * wire.SNATAddresses, 173
	round := flow / pairs
	pair := (flow%pairs*coprime + round*2654435761>>8) % pairs
	backend := &s.backends[pair%wire.Backends]
	r.Key = s.traffic.Tuple(flow)
	r.Service, r.Backend, r.BackendAddr = s.listener, backend.id, backend.addr
	r.State, r.Remaining, r.Translated = state, time.Hour, s.mode.Translates()
	if r.Translated {
		r.Reply = packet.Tuple{Src: backend.addr, SrcPort: wire.BackendPort, Dst: r.Key.Src, DstPort: r.Key.SrcPort, Proto: r.Key.Proto}
	}
	if s.traffic.Kind == wire.Established {
		r.Sides[conntrack.FromClient].Next, r.Sides[conntrack.FromBackend].Ack = flow+wire.TCPData, flow
	}
	if s.mode == wire.FullNAT {
		r.Reply.Dst, r.Reply.DstPort = s.snat[pair/wire.Backends], wire.FirstPort+uint16(round)
	}
}

// restores reports whether a table of some flows is filled from a file. The reflector shakes no hands, so TCP's always is.
func (s Setup) restores(flows int) bool {
	return !s.Pktgen && (flows >= minSavedFlows || flows > 0 && s.Kind == wire.Established)
}

// saveFlows writes a flow file for the next start to restore, as a clean stop would.
func (f *Fwd) saveFlows(ctx context.Context, mode wire.Rewrite, flows int) error {
	catalog, err := f.readCatalog(ctx)
	if err != nil {
		return err
	}
	ids := map[netip.Addr]uint32{}
	for _, member := range catalog.Pools.Pools[0].Members {
		ids[member.Addr] = member.ID
	}
	builder := NewRecordBuilder(mode, f.Traffic, f.Addr, catalog.Services.Listeners[0].ID, ids)
	_, err = flowstore.Persistent(f.Instance.StateDir()).Save(catalog, func(visit func([]flowrecord.Record) error) (err error) {
		var records [1024]flowrecord.Record
		for first := 0; first < flows && err == nil; first += len(records) {
			batch := records[:min(len(records), flows-first)]
			for i := range batch {
				builder.Fill(&batch[i], uint32(first+i), f.StateOf(first+i))
			}
			err = errors.Join(visit(batch), ctx.Err())
		}
		return err
	})
	return err
}

// StateOf is the state in which a flow begins the measurement.
func (s Setup) StateOf(flow int) conntrack.State {
	switch {
	case s.Kind == wire.Established:
		return conntrack.Established
	case s.Kind == wire.SYNFlood:
		return conntrack.SynSent
	case s.Flows == NewFlows || s.Unconfirmed && flow >= confirmedFlows:
		return conntrack.Unconfirmed
	}
	return conntrack.Confirmed
}

// readCatalog runs fwd briefly, to learn the IDs that it gives its listener and backends.
func (f *Fwd) readCatalog(ctx context.Context) (catalog flowstore.Catalog, err error) {
	capacity := f.Config.Dataplane["max_flows"]
	f.Config.Dataplane["max_flows"] = tinyCapacity
	err = f.Instance.StartWith(ctx, f.Config)
	f.Config.Dataplane["max_flows"] = capacity
	if err != nil {
		return catalog, err
	}
	err = lab.Await(ctx, time.Minute, func() error {
		found, err := flowstore.Live(f.Instance.Socket).Open([]string{wire.BalancerMAC.String()})
		if found == nil {
			return errors.Join(err, fmt.Errorf("%s has not recorded its IDs", f.Name))
		}
		defer found.Close()
		catalog = found.Catalog
		return nil
	})
	return catalog, errors.Join(err, f.Instance.Stop(), f.Instance.WriteConfig(f.Config))
}
