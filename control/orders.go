package control

import (
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/policy/orders"
)

var errFirstRelease = errors.New("the new process is of the first release, and would not know of the latest drains and blocks; try again")

// openOrders writes nothing, since state_dir may still be a predecessor's.
func (b *balancer) openOrders(cfg *config.Config) {
	b.Orders = orders.Open(cfg.StateDir, func(message string, cause error) { b.Log.Warn(message, zap.Error(cause)) })
	switch p := b.ownership.Predecessor; {
	case p == nil:
	case p.Orders == nil:
		b.Orders.InheritReleased(p.Catalog.Pools.Drains)
	default:
		b.Orders.Replace(p.Orders)
	}
	b.Orders.Expire(orders.Block, time.Now())
}

// catchUpOrders adopts the orders that the predecessor took while this process was starting.
// It begins again from the manifest, because fitting a drain to this process's file gave it a
// version that could beat the operator's lifting of it.
func (b *balancer) catchUpOrders(later []orders.Order) {
	if len(later) == 0 {
		return
	}
	b.Orders.Replace(b.ownership.Predecessor.Orders)
	b.Orders.Merge(later)
	b.obeyOrders()
}

func (b *balancer) obeyOrders() {
	b.Pools.ObeyOrders()
	b.Access.ObeyOrders()
}

// ownFleetOrders is for a node that has left its fleet. The orders stay in force, and can be
// lifted without --fleet.
func (b *balancer) ownFleetOrders() {
	if len(b.Orders.List(orders.FleetDrain, orders.FleetBlock)) > 0 {
		b.Orders.Replace(orders.AsOwn(b.Orders.All()))
		b.obeyOrders()
	}
}

// obeyFleet puts a peer's orders in force, and says how the keys that it asks about stand. Like
// a command, it waits while a successor takes over.
func (b *balancer) obeyFleet(list []orders.Order, keys []string) (map[string]admin.Effect, error) {
	effects := map[string]admin.Effect{}
	return effects, b.Queue.Do(func() error {
		before := b.Orders.Position()
		b.Orders.Merge(list)
		if news := b.Orders.Position() - before; news > 0 {
			b.Log.Info("orders have come from the fleet", zap.Int64("count", news))
			b.obeyOrders()
			b.Update()
		}
		for _, key := range keys {
			effects[key] = b.effectOn(key)
		}
		return nil
	})
}

func (b *balancer) effectOn(key string) admin.Effect {
	if _, blocked := b.Orders.Get(orders.FleetBlock, key); blocked {
		return admin.Effect{State: "blocked", Reason: "fleet"}
	} else if _, blocked := b.Orders.Get(orders.Block, key); blocked {
		return admin.Effect{State: "blocked", Reason: "operator"}
	}
	pool, backend := orders.Order{Key: key}.Drained()
	if backend == "" {
		return admin.Effect{State: "unblocked"}
	}
	members, _ := b.Pools.Members(pool, backend) // it fails if there are none
	if len(members) == 0 {
		return admin.Effect{State: "missing"}
	}
	effect := admin.Effect{State: "enabled", Warning: b.Pools.Warning(pool)}
	for _, member := range members {
		effect.OpenFlows += member.OpenFlows
		if member.DrainReason != "" && effect.State != "draining" {
			effect.State, effect.Reason = member.State, member.DrainReason
		}
	}
	return effect
}

// firstReleaseLacksOrders reports whether a successor of that release has found other orders in
// its files than those in force. exported is as for handOver.
func (b *balancer) firstReleaseLacksOrders(exported *int64) bool {
	if exported != nil {
		return *exported != b.Orders.Position()
	}
	return len(b.Orders.All()) > 0 // even a tombstone, whose order may be in a file
}

// handOverToFirstRelease tries a downgrade again, with the orders where that release looks.
func (b *balancer) handOverToFirstRelease(binary string) (successor *handover.Successor, stats l4.HandoverStats, err error) {
	if len(b.cfg.Edits()) > 0 {
		return nil, stats, errors.New("the new process is of the first release, which would undo what `fwd pool` has changed; put that into the file first")
	}
	position := b.Orders.Position()
	if err = b.Orders.Export(true); err != nil {
		err = fmt.Errorf("the new process is of the first release, which reads the drains and blocks from state_dir: %w; make room there", err)
	} else {
		successor, stats, err = b.handOver(binary, &position)
	}
	if err != nil {
		_ = b.Orders.Export(false) // a failure is retried, and shows in the status
	}
	return successor, stats, err
}
