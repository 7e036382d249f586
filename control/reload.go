package control

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/diff"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/sys/host"
)

// A configuration comes from the file, from the history or from etcd. It is parsed, then
// accepted whole or not at all by configure, and then put in force by Update.

// writerTimeout is how long a reload waits for the file to be closed. A complete file can
// be open for a moment, because a child of its writer holds the descriptor between fork
// and exec.
const writerTimeout = time.Second

var errRollbackWithEtcd = errors.New("this node's pools and services come from etcd; use `fwd rollback --fleet -c FILE`, or name a revision of the node's own file")

func (b *balancer) Reload() error {
	defer notifyReloading()()
	start := time.Now()
	source, cfg, err := b.rereadConfig()
	if err == nil {
		err = b.apply(cfg)
	}
	b.countReload(err)
	if err != nil {
		b.Log.Error("reload refused; the previous configuration stays", zap.Error(err))
		return err
	}
	b.Log.Info("reloaded", zap.Int("services", len(b.cfg.Services)), zap.Duration("took", time.Since(start)))
	b.addToHistory(source)
	b.Etcd.RetryRefused()
	if b.reconcileErr != nil {
		return fmt.Errorf("the file is in force, but: %w", b.reconcileErr)
	}
	return nil
}

func (b *balancer) DryRun() (*config.Config, error) {
	_, cfg, err := b.rereadConfig()
	if err == nil {
		err = b.Packets.CheckConfig(cfg)
	}
	if err == nil {
		err = b.HTTP.DryRun(cfg)
	}
	return cfg, err
}

func (b *balancer) rereadConfig() (source config.Source, cfg *config.Config, err error) {
	if err = waitForWriter(b.options.File); err == nil {
		source, err = config.Read(b.options.File)
	}
	if err == nil {
		cfg, err = b.parseForReload(source)
	}
	return source, cfg, err
}

// waitForWriter waits until no process has the file open for writing. Parsing cannot
// detect a half-written file, since one that ends between two lines may be valid.
func waitForWriter(file string) error {
	for start := time.Now(); host.BeingWritten(file); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > writerTimeout {
			return fmt.Errorf("%s is still open for writing; try again once it is complete", file)
		}
	}
	return nil
}

// parseForReload parses a configuration, and refuses it if the change would need a
// restart.
func (b *balancer) parseForReload(source config.Source) (*config.Config, error) {
	cfg, err := source.Parse()
	if err != nil {
		return nil, err
	}
	if keys := config.RestartKeys(b.cfg, cfg); len(keys) > 0 {
		return nil, fmt.Errorf("%s: a change of %s needs a restart; restart fwd, or undo that change and reload", source.File, strings.Join(keys, ", "))
	}
	return b.Etcd.Join(cfg)
}

func (b *balancer) apply(cfg *config.Config) error {
	err := b.configure(cfg)
	if err == nil {
		b.Update()
	}
	return err
}

// configure passes cfg to every component, to take effect at the next reconcile. If it
// fails, the previous configuration stays.
func (b *balancer) configure(cfg *config.Config) error {
	if err := b.Packets.Prepare(cfg); err != nil {
		return err
	}
	if err := b.HTTP.Prepare(cfg); err != nil { // the last step that may fail
		return err
	}
	b.cfg, b.configState.File, b.configState.AppliedAt = cfg, b.options.File, time.Now()
	b.Access.Configure(cfg.Access)
	b.Pools.Apply(cfg.Pools)
	b.Packets.Configure(cfg)
	b.Anycast.Configure(cfg)
	b.Fleet.Configure(cfg)
	b.Etcd.Configure(cfg)
	return nil
}

func (b *balancer) countReload(err error) {
	if err != nil {
		b.configState.Refused++
		b.configState.LastError = err.Error()
	} else {
		b.configState.Reloads++
		b.configState.LastError = ""
	}
}

// applyVersion applies a version from etcd. The node's own keys keep their current values,
// even if its file has changed.
func (b *balancer) applyVersion(v etcd.Version) error {
	cfg, err := v.For(b.cfg)
	if err == nil {
		err = b.apply(cfg)
	}
	b.countReload(err)
	return err
}

func (b *balancer) LoadRevision(number int) (*config.Config, int, error) {
	if b.Etcd != nil && number == 0 {
		return nil, 0, errRollbackWithEtcd
	}
	source, number, err := b.History.Find(number)
	if err != nil {
		return nil, 0, err
	}
	cfg, err := b.parseForReload(source)
	return cfg, number, err
}

func (b *balancer) Rollback(number int, cfg *config.Config) error {
	defer notifyReloading()()
	if err := b.apply(cfg); err != nil {
		return err
	}
	b.configState.RolledBackTo = number
	b.warnUnsaved(b.History.MarkRolledBack(number))
	b.Log.Warn("rolled back; the next reload, upgrade or restart applies the file again", zap.Int("revision", number), zap.String("file", b.options.File))
	if b.reconcileErr != nil {
		return fmt.Errorf("revision %d is in force, but: %w", number, b.reconcileErr)
	}
	return nil
}

func (b *balancer) addToHistory(source config.Source) {
	b.configState.RolledBackTo = 0
	b.warnUnsaved(b.History.Add(source, diff.SizeOf(b.cfg).String()))
}

func (b *balancer) warnUnsaved(err error) {
	if err != nil {
		b.Log.Warn("cannot save the history in state_dir; it lasts only as long as this process", zap.Error(err))
	}
}
