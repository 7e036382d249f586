package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/policy/orders"
)

// What `fwd pool` changes is laid over each configuration, so it gets all of a file's checks. The
// edits are kept among the orders, or in the version if the pools come from etcd.
// A file ends the edits that it has overtaken. A rollback brings those back, and itself ends none.

// nodesTimeout is how long an edit through etcd waits for the nodes.
const nodesTimeout = 15 * time.Second

func (b *balancer) EditPool(edit admin.PoolEdit) (_ admin.Pool, err error) {
	if edit.Verb != config.EditAdd { // there, no port means the service's
		edited := slices.Collect(maps.Keys(b.Pools.Describe(edit.Pool).Edits))
		edit.Backend, err = b.Pools.Resolve(edit.Pool, edit.Backend, edited)
		if err != nil {
			return admin.Pool{}, err
		}
	}
	source, last := b.Pools.SourceOf(edit.Pool, edit.Backend)
	command := config.EditCommand{Verb: edit.Verb, Pool: edit.Pool, Backend: edit.Backend, Keys: edit.Keys, AddressOf: source}
	carryOut := b.editHere
	if b.Etcd != nil {
		carryOut = b.editThroughEtcd
	}
	if command.Verb == config.EditRemove && last && source != config.BackendKey(edit.Backend) {
		return admin.Pool{}, fmt.Errorf("pool %q: no backend of its family would be left; add another first, or use `fwd drain`", edit.Pool)
	}
	if err := carryOut(command); err != nil {
		return admin.Pool{}, err
	}
	b.Log.Info("the operator changed a pool", zap.String("command", edit.Verb), zap.String("pool", edit.Pool), zap.String("backend", edit.Backend))
	return b.Pools.Describe(edit.Pool), nil
}

func (b *balancer) editHere(command config.EditCommand) error {
	if err := b.beginChange(); err != nil {
		return err
	}
	defer b.changing.Unlock()
	edits, err := b.cfg.Amend(b.cfg.Edits(), command)
	if err != nil {
		return err
	}
	cfg, err := b.cfg.WithEdits(edits)
	if err != nil {
		return err
	}
	cfg.DormantEdits = slices.DeleteFunc(slices.Clone(cfg.DormantEdits), func(e config.Edit) bool {
		return e.Pool == command.Pool && (command.Backend == "" || e.Backend == config.BackendKey(command.Backend))
	})
	if err := b.apply(cfg, func(error) {}); err != nil {
		return err
	}
	return b.Orders.AwaitSaved("the pool is changed")
}

// editThroughEtcd holds changing only for moments, since this node must apply the version too.
func (b *balancer) editThroughEtcd(command config.EditCommand) error {
	if err := b.beginChange(); err != nil {
		return err
	}
	operator := etcd.OperatorOn(b.cfg, nodesTimeout)
	b.changing.Unlock()
	ctx, cancel := context.WithTimeout(b.running, 3*nodesTimeout)
	defer cancel()
	_, err := operator.Edit(ctx, command, func(cfg *config.Config) error {
		if err := b.beginChange(); err != nil {
			return err
		}
		defer b.changing.Unlock()
		_, err := b.tryPrepare(cfg)
		return err
	})
	if errors.Is(err, etcd.ErrDenied) {
		return fmt.Errorf("%w. If this node may not write versions, give `fwd pool` an operator's file with -c", err)
	}
	return err
}

func (b *balancer) storedEdits() (edits []config.Edit) {
	for _, order := range b.Orders.List(orders.Edit) {
		var edit config.Edit
		if err := json.Unmarshal([]byte(order.Value), &edit); err == nil {
			edits = append(edits, edit)
		}
	}
	return edits
}

func orderKey(edit config.Edit) string { return orders.DrainKey(edit.Pool, edit.Backend) }

// without returns the edits of the backends that the others do not concern.
func without(edits, others []config.Edit) []config.Edit {
	concerned := map[string]bool{}
	for _, other := range others {
		concerned[orderKey(other)] = true
	}
	return slices.DeleteFunc(edits, func(e config.Edit) bool { return concerned[orderKey(e)] })
}

func (b *balancer) withStoredEdits(cfg *config.Config, revived ...config.Edit) (*config.Config, error) {
	edited, err := cfg.WithEdits(config.Revive(b.storedEdits(), revived))
	if err != nil {
		return nil, fmt.Errorf("%s does not suit what `fwd pool` has changed, which `fwd pool reset` undoes: %w", b.options.File, err)
	}
	return edited, nil
}

// configureWithEdits would rather start without a pool's edits than not at all. An upgrade is
// refused instead, since the old process can go on.
func (b *balancer) configureWithEdits(cfg *config.Config) error {
	edited, err := b.withStoredEdits(cfg)
	if err == nil {
		err = b.configure(edited)
	}
	stored := b.storedEdits()
	if err == nil || len(stored) == 0 || b.ownership.Upgraded() {
		return err
	}
	kept, dropped := b.siftEdits(cfg, stored)
	edited, _ = cfg.WithEdits(kept) // it has passed above
	if err := b.configure(edited); err != nil {
		return err
	}
	for _, edit := range dropped {
		b.Log.Warn("a command of `fwd pool` is undone", zap.String("pool", edit.Pool), zap.String("backend", edit.Backend), zap.String("effect", edit.Effect()))
	}
	b.noteUndoneEdits(err)
	return nil
}

// siftEdits keeps a pool's edits together if it can. Otherwise it tries its additions first, since
// its removals may depend on them.
func (b *balancer) siftEdits(cfg *config.Config, edits []config.Edit) (kept, dropped []config.Edit) {
	fit := func(edits []config.Edit) bool {
		edited, err := cfg.WithEdits(edits)
		return err == nil && b.Packets.CheckConfig(edited) == nil
	}
	slices.SortFunc(edits, func(a, b config.Edit) int {
		return cmp.Or(cmp.Compare(b.Added, a.Added), cmp.Compare(a.Backend, b.Backend))
	})
	byPool := map[string][]config.Edit{}
	for _, edit := range edits {
		byPool[edit.Pool] = append(byPool[edit.Pool], edit)
	}
	for _, ofPool := range byPool {
		if fit(slices.Concat(kept, ofPool)) {
			kept = append(kept, ofPool...)
			continue
		}
		for _, edit := range ofPool {
			if fit(append(slices.Clip(kept), edit)) {
				kept = append(kept, edit)
			} else {
				dropped = append(dropped, edit)
			}
		}
	}
	return kept, dropped
}

// configureFromEtcd would drop the edits that this node had for its own file.
func (b *balancer) configureFromEtcd(ctx context.Context, cfg *config.Config) error {
	hadEdits := len(b.storedEdits()) > 0
	if hadEdits && b.ownership.Upgraded() {
		return errors.New("the pools would come from etcd, which would undo what `fwd pool` has changed; put that into the file and reload, or run `fwd pool reset`")
	}
	err := b.configure(cfg)
	if err != nil && !b.ownership.Upgraded() {
		err = b.Etcd.FallBack(ctx, cfg, b.configure)
	}
	if err == nil && hadEdits {
		b.noteUndoneEdits(errors.New("the pools now come from etcd"))
	}
	return err
}

func (b *balancer) noteUndoneEdits(cause error) {
	b.Log.Warn("commands of `fwd pool` are undone", zap.Error(cause))
	b.Verdict.Note("edits_undone", "%v; look at the pools and the log, and reload", errors.New("commands of `fwd pool` are undone")) // the cause may quote the file
}

// storeEdits makes the orders hold just the edits of cfg.
func (b *balancer) storeEdits(cfg *config.Config) {
	b.Verdict.Note("edits_undone", "%v", nil)
	edits, wanted := slices.Concat(cfg.DormantEdits, cfg.Edits()), map[string]string{}
	b.endedEdits = without(b.storedEdits(), edits)
	for _, edit := range edits {
		if cfg.Etcd == nil {
			value, _ := json.Marshal(edit) // plain data
			wanted[orderKey(edit)] = string(value)
		}
	}
	for _, order := range b.Orders.List(orders.Edit) {
		if value, found := wanted[order.Key]; !found {
			b.Orders.Lift(orders.Edit, order.Key)
		} else if value == order.Value {
			delete(wanted, order.Key)
		}
	}
	for key, value := range wanted {
		b.Orders.Put(orders.Order{Kind: orders.Edit, Key: key, Value: value, Since: time.Now()})
	}
}
