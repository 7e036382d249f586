package control

import (
	"context"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/bgp"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/verdict"
	"example.com/fwd/internal/sys/concurrent"
)

// openVerdict makes the BGP announcements follow the verdict, and nothing else.
func (b *balancer) openVerdict() {
	b.BGP, b.judged = bgp.New(b.Log), make(chan struct{}, 1)
	b.Verdict = verdict.NewKeeper(verdict.Options{
		Log: b.Log, Upgraded: b.ownership.Upgraded(),
		Changed: func(cfg *config.Config, v *verdict.Verdict) {
			b.BGP.Announce(cfg.BGP, v.Announced)
			concurrent.Notify(b.judged)
		},
	})
}

// startJudging gives the first verdict, once the node forwards.
func (b *balancer) startJudging() {
	b.Judge()
	ctx, stop := context.WithCancel(context.Background())
	go b.Verdict.Watch(ctx, b.Packets.WorkerSilence)
	b.onStop(stop)
}

// Judge gathers the facts, none of which it has to wait for, and returns the verdict on them.
func (b *balancer) Judge() *verdict.Verdict {
	weaknesses := verdict.Weaknesses(&admin.Status{Config: b.configState, Etcd: b.Etcd.Status(), BGP: b.BGP.Status(), Fleet: b.Fleet.Status()})
	weaken := func(code, format string, err error) {
		if err != nil {
			weaknesses = append(weaknesses, admin.Weakness(code, format, err))
		}
	}
	weaken("host_mismatch", "the host is not as the configuration needs it: %v", b.reconcileErr)
	weaken("orders_unsaved", "%v", b.Orders.Unsaved())
	weaken("orders_lost", "%v", b.Orders.Lost())
	if b.LogQueue.Losing() {
		weaknesses = append(weaknesses, admin.Weakness("log_lost", "log lines are being lost; see that standard error is read, or its disk has room"))
	}
	if !b.sealed {
		b.evidence = b.witness.Evidence(b.Packets, b.HTTP.Outcomes(), time.Now())
	}
	v := b.Verdict.Update(b.cfg, verdict.Facts{
		Pools: b.Pools.Conditions(), Packets: b.Packets.Facts(), ServiceWeaknesses: b.HTTP.Weaknesses(),
		Weaknesses: weaknesses, Drained: b.Orders.NodeDrained(), Evidence: b.evidence,
	})
	if !b.sealed { // or else the workers may have stopped
		b.Fleet.Summarize(v.Node, func(status *admin.Status) {
			b.Packets.FillStatus(status)
			b.HTTP.FillStatus(status)
			status.Etcd = b.Etcd.Status()
		})
	}
	return v
}
