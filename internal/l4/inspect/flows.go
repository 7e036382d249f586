// Package inspect converts the dataplane's flows and packets to the admin API's types. It has a
// file for each of the commands `fwd flows`, `fwd explain` and `fwd trace`.
package inspect

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/flowrecord"
)

// Listing is one pass over the flow table. Its memory does not grow with the table.
type Listing struct {
	Table  flowrecord.Table
	Filter admin.FlowFilter
	Kill   bool
	// Plan returns the latest plan.
	Plan func() *plan.Plan
	// AwaitPlan waits for any reconcile in progress, so that Plan is at least as new as the
	// workers' snapshot.
	AwaitPlan func() error

	names             *plan.Plan
	clients, backends admin.EndpointFilter
	backendIsAddress  bool
	backendNames      []string
	flows             []admin.Flow
}

// Run sends the flows that match, a few at a time.
func (l *Listing) Run(ctx context.Context, send func(admin.Batch[admin.Flow]) error) error {
	if err := l.prepare(); err != nil {
		return err
	}
	return l.Table.WalkAhead(func(records []flowrecord.Record) (err error) {
		if err := ctx.Err(); err != nil {
			return err
		}
		records, err = l.matching(records)
		if err != nil {
			return err
		}
		if l.Kill {
			records, err = l.Table.Kill(records)
			l.flows = l.flows[:len(records)]
			for i := range records {
				l.describe(&l.flows[i], &records[i])
			}
		}
		if len(records) == 0 {
			return err
		}
		return cmp.Or(send(admin.Batch[admin.Flow]{Items: l.flows}), err) // those killed before an error are still listed
	})
}

func (l *Listing) prepare() error {
	f := l.Filter
	l.names = l.Plan()
	if f.Service != "" && !l.names.HasService(f.Service) {
		return fmt.Errorf("no service %q has flows in the table or could have; `fwd status` lists the services", f.Service)
	}
	l.clients, _ = admin.ParseEndpointFilter(f.Client) // the filter has been validated
	l.backends, l.backendIsAddress = admin.ParseEndpointFilter(f.Backend)
	if l.backendIsAddress {
		return nil
	}
	return l.resolveBackend()
}

// resolveBackend finds each spelling of the filter's backend among the service's, or else among all.
func (l *Listing) resolveBackend() error {
	for _, service := range []string{l.Filter.Service, ""} {
		spellings := map[string][]string{}
		for _, name := range l.names.BackendNames(service) {
			key := config.BackendKey(name)
			spellings[key] = append(spellings[key], name)
		}
		key, err := config.ResolveBackend(l.Filter.Backend, slices.Collect(maps.Keys(spellings)))
		l.backendNames = spellings[key]
		if err != nil || l.backendNames != nil {
			return err
		}
	}
	return fmt.Errorf("no pool has a backend %q; give its address, or its name as `fwd status` shows it", l.Filter.Backend)
}

// matching filters records in place, and describes those that it keeps in l.flows.
func (l *Listing) matching(records []flowrecord.Record) ([]flowrecord.Record, error) {
	l.flows = slices.Grow(l.flows[:0], len(records))[:len(records)]
	kept, awaited := 0, false
	for i := range records {
		r, flow := &records[i], &l.flows[kept]
		member := l.describe(flow, r)
		// The workers get a new snapshot just before its plan is stored, so the IDs may be newer
		// than l.names.
		if member == nil && !awaited {
			if err := l.AwaitPlan(); err != nil {
				return nil, err
			}
			l.names, awaited = l.Plan(), true
			member = l.describe(flow, r)
		}
		if member != nil && l.matches(flow, member) { // if the IDs are still unknown, the flow has ended
			records[kept] = *r
			kept++
		}
	}
	l.flows = l.flows[:kept]
	return records[:kept], nil
}

// describe fills in flow, and returns its backend. It returns nil if the plan does not know the
// backend or the listener.
func (l *Listing) describe(flow *admin.Flow, r *flowrecord.Record) *pool.Member {
	listener, known := l.names.Listener(r.Service, &r.Key)
	*flow = flowOf(listener, r)
	if !known {
		return nil
	}
	return l.names.Member(r.Backend, r.BackendAddr)
}

func (l *Listing) matches(flow *admin.Flow, member *pool.Member) bool {
	f := &l.Filter
	return (f.Service == "" || f.Service == flow.Service) && (f.Protocol == "" || f.Protocol == flow.Protocol) &&
		l.clients.Matches(flow.Client) && (l.backendIsAddress && l.backends.Matches(flow.Backend) || slices.Contains(l.backendNames, member.Name))
}

func flowOf(listener plan.SavedListener, r *flowrecord.Record) admin.Flow {
	flow := admin.Flow{
		Protocol: protocolName(r.Key.Proto), Client: r.Key.Source(), VIP: r.Key.Destination(),
		Service: listener.Service, Pool: listener.Pool, Backend: netip.AddrPortFrom(r.BackendAddr.IP(), r.Key.DstPort),
		State: r.State.String(), ExpiresSeconds: float64(r.Remaining.Milliseconds()) / 1000, Replica: r.Replica,
	}
	if r.Translated {
		flow.Backend = r.Reply.Source()
		if r.Reply.Destination() != flow.Client {
			flow.SNAT = r.Reply.Destination()
		}
	}
	return flow
}
