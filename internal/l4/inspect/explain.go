package inspect

import (
	"cmp"
	"net/netip"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/workerio"
)

// Key is the tuple that a question is about.
func Key(q admin.ExplainRequest) packet.Tuple {
	if q.Protocol == string(config.UDP) {
		return packet.NewTuple(packet.UDP, q.Client, q.VIP)
	}
	return packet.NewTuple(packet.TCP, q.Client, q.VIP)
}

// Explain converts the dataplane's dry run for the admin API. The names must be the plan whose
// snapshot the dry run used.
func Explain(q admin.ExplainRequest, x *workerio.Explanation, names *plan.Plan, cfg *config.Config) admin.Explanation {
	e, key := admin.Explanation{ExplainRequest: q, Verdict: admin.Ignored}, Key(q)
	if x.Listener == nil {
		return e
	}
	entry, id := entryOf(&x.Trace, x.Snapshot.Routes), x.Listener.ID
	routes, client := x.Snapshot.Routes, q.Client.Addr()
	held := cfg.Dataplane.ManageAddresses || routes.IsLocal(q.VIP.Addr())
	e.FromHost = (routes.IsLocal(client) || client.IsLoopback() || held && client == q.VIP.Addr()) && (held || entry.Reason == "martian")
	if e.FromHost && held { // it goes by lo
		listener, _ := names.Listener(id, &key)
		e.Service, e.Mode, e.Pool = listener.Service, string(listener.Mode), listener.Pool
		return e
	}
	e.Verdict, e.Reason, e.Sent, e.SYNProxy = admin.Forwarded, entry.Reason, entry.Sent, x.SYNProxied
	if e.Reason != "" {
		e.Verdict = admin.Dropped
	}
	for i := range e.Sent {
		e.Sent[i].Detail = summaryOf(&x.Trace.Packets[i+1].Header)
	}
	if x.Flow.State != 0 {
		owner, _ := names.Listener(x.Flow.Service, &x.Flow.Key)
		flow := flowOf(owner, &x.Flow)
		e.Flow = &flow
	}
	if x.Tracked {
		id = x.Flow.Service
	}
	listener, _ := names.Listener(id, &key)
	e.Service, e.Mode, e.Pool = listener.Service, string(listener.Mode), listener.Pool
	_, e.Rule = x.Snapshot.Listeners[id].Gate.Explain(q.Client.Addr())
	if !x.HasBackend {
		return e
	}

	b := &x.Snapshot.Backends[x.Backend]
	e.Backend, e.NextHop = netip.AddrPortFrom(b.Addr.IP(), q.VIP.Port()), x.Snapshot.Routes.Describe(b.Addr.IP())
	if x.Snapshot.Listeners[id].Mode.IsNAT() {
		e.Backend = netip.AddrPortFrom(b.Addr.IP(), cmp.Or(b.Port, q.VIP.Port()))
	}
	if member := names.Member(x.Backend, b.Addr); member != nil {
		e.BackendName = member.Name
	}
	e.QUIC, e.Untracked = x.Listener.QUIC != nil, x.Listener.Untracked && x.Place.Earlier == balance.Nobody && !x.Tracked
	if x.Place.Earlier != balance.Nobody && !x.Tracked {
		e.EarlierOwner = x.Snapshot.Backends[x.Place.Earlier].Addr.IP()
	}
	switch c := x.Choice; {
	case x.Tracked:
		e.ChosenBy = admin.ByFlow
	case x.Stateless:
		e.ChosenBy = admin.ByStatelessHash
	case c.Remembered:
		e.ChosenBy, e.Diverted = admin.ByPersistence, c.Diverted
	default:
		if i := slices.IndexFunc(cfg.Pools, func(p config.Pool) bool { return p.Name == e.Pool }); i >= 0 {
			e.ChosenBy = string(cfg.Pools[i].Policy)
		}
		if c.Slots > 1 { // a single backend has no Maglev table
			e.Slot, e.Diverted = &admin.Slot{Index: c.Slot, TableSize: c.Slots}, c.Diverted
		}
	}
	return e
}
