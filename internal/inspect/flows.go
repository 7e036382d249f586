// Package inspect puts what the data plane shows of its flows and packets in an
// operator's terms.
package inspect

import (
	"context"
	"fmt"
	"net/netip"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/plan"
)

// Table is the flows of a dataplane.Engine.
type Table interface {
	Walk(visit func([]dataplane.Record) error) error
	Kill([]dataplane.Record) ([]dataplane.Record, error)
}

// Listing is one pass over the flow table. Its memory does not grow with the table.
type Listing struct {
	Table  Table
	Filter admin.FlowFilter
	Kill   bool
	// Plan returns the latest plan. Settle returns once that is the workers' own.
	Plan   func() *plan.Plan
	Settle func() error

	names             plan.Names
	clients, backends admin.Endpoints
	backendIsAddress  bool
}

// Run sends the flows that match, a few at a time.
func (l *Listing) Run(ctx context.Context, send func(admin.Batch[admin.Flow]) error) error {
	if err := l.prepare(); err != nil {
		return err
	}
	var flows []admin.Flow
	return l.Table.Walk(func(records []dataplane.Record) (err error) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if records, err = l.matching(records); err == nil && l.Kill {
			records, err = l.Table.Kill(records)
		}
		if len(records) == 0 {
			return err
		}
		flows = flows[:0]
		for i := range records {
			flows = append(flows, flowOf(l.names, &records[i]))
		}
		if err := send(admin.Batch[admin.Flow]{Items: flows}); err != nil {
			return err
		}
		return err
	})
}

func (l *Listing) prepare() error {
	f := l.Filter
	l.names = l.Plan().Names()
	if f.Service != "" && !l.names.HasService(f.Service) {
		return fmt.Errorf("no service %q has flows in the table or could have; `fwd status` lists the services", f.Service)
	}
	l.clients, _ = admin.ParseEndpoints(f.Client) // Check has passed it
	if l.backends, l.backendIsAddress = admin.ParseEndpoints(f.Backend); l.backendIsAddress {
		return nil
	}
	for member := range l.names.Members {
		if member.Name == f.Backend {
			return nil
		}
	}
	return fmt.Errorf("no pool has a backend %q; give its address, or its name as `fwd status` shows it", f.Backend)
}

// matching filters records in place.
func (l *Listing) matching(records []dataplane.Record) ([]dataplane.Record, error) {
	kept, settled := records[:0], false
	for i := range records {
		r := &records[i]
		// Workers have a plan a moment before anyone else does.
		if !settled && !l.knows(r) {
			if err := l.Settle(); err != nil {
				return nil, err
			}
			l.names, settled = l.Plan().Names(), true
		}
		if l.knows(r) && l.matches(r) { // what is still unknown has ended since
			kept = append(kept, *r)
		}
	}
	return kept, nil
}

func (l *Listing) knows(r *dataplane.Record) bool {
	_, known := l.names.Listener(r.Service, &r.Key)
	return known && l.names.Member(r.Backend, r.Server) != nil
}

func (l *Listing) matches(r *dataplane.Record) bool {
	f, flow := l.Filter, flowOf(l.names, r)
	return (f.Service == "" || f.Service == flow.Service) && (f.Protocol == "" || f.Protocol == flow.Protocol) &&
		l.clients.Contain(flow.Client) &&
		(l.backendIsAddress && l.backends.Contain(flow.Backend) || l.names.Member(r.Backend, r.Server).Name == f.Backend)
}

func flowOf(names plan.Names, r *dataplane.Record) admin.Flow {
	listener, _ := names.Listener(r.Service, &r.Key)
	flow := admin.Flow{
		Protocol: protocolName(r.Key.Proto), Client: r.Key.Source(), VIP: r.Key.Destination(),
		Service: listener.Service, Pool: listener.Pool, Backend: netip.AddrPortFrom(r.Server.IP(), r.Key.DstPort),
		State: r.State.String(), ExpiresSeconds: float64(r.Remaining.Milliseconds()) / 1000, Copy: r.Copied,
	}
	if r.Translated {
		if flow.Backend = r.Reply.Source(); r.Reply.Destination() != flow.Client {
			flow.SNAT = r.Reply.Destination()
		}
	}
	return flow
}
