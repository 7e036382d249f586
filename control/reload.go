package control

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/diff"
	"example.com/fwd/internal/ops/etcd"
)

var errRollbackWithEtcd = errors.New("this node's pools and services come from etcd; use `fwd rollback --fleet -c FILE`, or name a revision of the node's own file")

func (b *balancer) Reload() (admin.ReloadResult, error) {
	if err := b.beginChange(); err != nil {
		return admin.ReloadResult{}, err
	}
	defer b.changing.Unlock()
	defer b.supervisor.reloading()()
	start, before := time.Now(), b.cfg
	source, cfg, err := b.rereadConfig()
	if err != nil {
		err = b.refuse(err, b.countReload)
	} else {
		err = b.apply(cfg, func(refusal error) {
			b.countReload(refusal)
			if refusal == nil {
				b.configState.RolledBackTo = 0
			}
		})
	}
	if err != nil {
		if !errors.Is(err, admin.ErrStopping) {
			b.Log.Error("reload refused; the previous configuration stays", zap.Error(err))
		}
		return admin.ReloadResult{}, err
	}
	b.addToHistory(source)
	b.Etcd.RetryRefused()
	state, hostErr := b.awaitHost()
	result := admin.ReloadResult{ConfigState: state, Lists: b.reviewLists(before, cfg)}
	b.Log.Info("reloaded", zap.Int("services", len(b.cfg.Services)), zap.Duration("took", time.Since(start)))
	if hostErr != nil {
		return result, fmt.Errorf("the file is in force, but: %w", hostErr)
	}
	return result, nil
}

// reviewLists also logs the warnings, since nobody sees the result of a signal, a start or a
// version from etcd. before is nil at a start.
func (b *balancer) reviewLists(before, after *config.Config) []admin.ListFile {
	files := diff.Lists(before, after)
	for _, file := range files {
		for _, warning := range file.Warnings {
			b.Log.Warn("check this "+file.Key, zap.String("file", file.File), zap.String("warning", warning))
		}
	}
	return files
}

func (b *balancer) DryRun() (admin.ConfigDiff, error) {
	if err := b.beginChange(); err != nil {
		return admin.ConfigDiff{}, err
	}
	defer b.changing.Unlock()
	_, cfg, err := b.rereadConfig()
	if err != nil {
		return admin.ConfigDiff{}, err
	}
	takes, err := b.tryPrepare(cfg)
	if err != nil {
		return admin.ConfigDiff{}, err
	}
	changes := diff.Between(b.statesAround(cfg))
	changes.Memory, changes.Lists = takes, diff.Lists(b.cfg, cfg)
	return changes, nil
}

// statesAround returns the current state, and the state that applying next would lead to.
func (b *balancer) statesAround(next *config.Config) (before, after diff.State) {
	return diff.State{Config: b.cfg, Specs: b.Pools.Specs()}, diff.State{Config: next, Specs: b.Pools.Forecast(next.Pools)}
}

func (b *balancer) rereadConfig() (source config.Source, cfg *config.Config, err error) {
	source, err = config.Read(b.options.File)
	if err == nil {
		cfg, err = b.parseForReload(source)
	}
	return source, cfg, err
}

func (b *balancer) countReload(refusal error) {
	if refusal != nil {
		b.configState.Refused++
		b.configState.LastError = refusal.Error()
	} else {
		b.configState.Reloads++
		b.configState.LastError = ""
	}
}

// applyVersion applies a version from etcd. The node's own keys keep their current values,
// even if its file has changed.
func (b *balancer) applyVersion(v etcd.Version) error {
	cfg, err := v.For(b.cfg)
	if err != nil {
		return b.refuse(err, b.countReload)
	}
	before := b.cfg
	hadEdits := len(b.cfg.Edits()) > 0
	if err := b.apply(cfg, b.countReload); err != nil {
		return err
	}
	if hadEdits && v.Number == 1 {
		b.noteUndoneEdits(errors.New("etcd has begun again at version 1"))
	}
	b.reviewLists(before, cfg)
	_, _ = b.awaitHost() // the loop logs a failure, and retries
	return nil
}

func (b *balancer) History() ([]admin.Revision, error) {
	if err := b.beginChange(); err != nil {
		return nil, err
	}
	defer b.changing.Unlock()
	return b.history.List(), nil
}

func (b *balancer) Rollback(number int) (result admin.RollbackResult, err error) {
	if b.Etcd != nil && number == 0 {
		return result, errRollbackWithEtcd
	}
	if err := b.beginChange(); err != nil {
		return result, err
	}
	defer b.changing.Unlock()
	source, number, err := b.history.Find(number)
	if err != nil {
		return result, err
	}
	cfg, err := b.parseForReload(source, b.history.EndedSince(number)...)
	if err != nil {
		return result, err
	}
	cfg.DormantEdits = without(b.storedEdits(), cfg.Edits())
	defer b.supervisor.reloading()()
	before, after := b.statesAround(cfg)
	err = b.apply(cfg, func(refusal error) {
		if refusal == nil {
			b.configState.RolledBackTo = number
		}
	})
	if err != nil {
		return result, err
	}
	lists := b.reviewLists(before.Config, cfg)
	b.warnUnsaved(b.history.MarkRolledBack(number))
	b.Log.Warn("rolled back; the next reload, upgrade or restart applies the file again", zap.Int("revision", number), zap.String("file", b.options.File))
	if _, hostErr := b.awaitHost(); hostErr != nil {
		return result, fmt.Errorf("revision %d is in force, but: %w", number, hostErr)
	}
	result.File, result.Revision, result.ConfigDiff = b.options.File, b.history.List()[0], diff.Between(before, after)
	result.Lists = lists
	return result, nil
}

// parseForReload parses a configuration, and refuses it if the change would need a
// restart. A rollback passes the edits that it brings back.
func (b *balancer) parseForReload(source config.Source, revived ...config.Edit) (*config.Config, error) {
	cfg, err := source.Parse()
	if err != nil {
		return nil, err
	}
	if keys := config.RestartKeys(b.cfg, cfg); len(keys) > 0 {
		return nil, fmt.Errorf("%s: a change of %s needs a restart; restart fwd, or undo that change and reload", source.File, strings.Join(keys, ", "))
	}
	if b.Etcd != nil {
		return b.Etcd.Join(cfg)
	}
	return b.withStoredEdits(cfg, revived...)
}

func (b *balancer) addToHistory(source config.Source) {
	b.warnUnsaved(b.history.Add(source, diff.SizeOf(b.cfg).String(), b.endedEdits...))
}

func (b *balancer) warnUnsaved(err error) {
	b.Verdict.Note("history_unsaved", "the history is not saved, so no rollback would follow a restart: %v; make room in state_dir, and reload", err)
	if err != nil {
		b.Log.Warn("cannot save the history in state_dir; it lasts only as long as this process", zap.Error(err))
	}
}
