package control

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/host"
	"example.com/fwd/internal/plan"
)

// reload applies the file whole, or changes nothing and says why.
func (b *balancer) reload() error {
	defer notifyReloading()()
	began := time.Now()
	if err := b.readAgain(); err != nil {
		b.applied.Refused++
		b.applied.LastError = err.Error()
		b.Log.Error("reload refused; the previous configuration stays", zap.Error(err))
		return err
	}
	b.update()
	b.applied.Reloads++
	b.applied.LastError = ""
	b.Log.Info("reloaded", zap.Int("services", len(b.cfg.Services)), zap.Duration("took", time.Since(began)))
	if b.trouble != nil {
		return fmt.Errorf("the file is in force, but: %w", b.trouble)
	}
	return nil
}

// checkComplete exists because a file cut off between two lines may well be valid.
func checkComplete(file string) error {
	if host.BeingWritten(file) {
		return fmt.Errorf("%s is still open for writing; try again once it is complete", file)
	}
	return nil
}

func (b *balancer) readAgain() error {
	if err := checkComplete(b.File); err != nil {
		return err
	}
	cfg, err := config.Load(b.File)
	if err != nil {
		return err
	}
	if keys := config.RestartKeys(b.cfg, cfg); len(keys) > 0 {
		return fmt.Errorf("%s: a change of %s needs a restart; restart fwd, or undo that change and reload", b.File, strings.Join(keys, ", "))
	}
	if err := b.network.Sync(); err != nil {
		return err
	}
	return b.adopt(cfg)
}

// adopt makes cfg the configuration of the next reconcile, if it suits the host.
func (b *balancer) adopt(cfg *config.Config) error {
	var ephemeral plan.PortRange
	ephemeral.First, ephemeral.Last = host.EphemeralPorts()
	if err := b.planner.Check(cfg, b.network.Table(), ephemeral); err != nil {
		return err
	}
	if err := b.commitFlows(cfg); err != nil {
		return err
	}
	b.cfg, b.applied.File, b.applied.AppliedAt = cfg, b.File, time.Now()
	b.planner.Configure(cfg, ephemeral, time.Now())
	b.pools.Apply(cfg.Pools)
	b.network.SetRefresh(cfg.Dataplane.NeighborRefresh)
	return nil
}

// commitFlows takes the flow table's memory now, not in the middle of a flood.
func (b *balancer) commitFlows(cfg *config.Config) error {
	translated := translates(cfg)
	if b.cfg != nil && (!translated || translates(b.cfg)) {
		return nil
	}
	if size, memory := b.tables.Flows.Size(translated), host.Memory(); size > memory {
		return fmt.Errorf("%d flows take %d MiB and the host has %d; lower dataplane.max_flows", cfg.Dataplane.MaxFlows, size>>20, memory>>20)
	}
	if err := b.tables.Flows.Commit(translated); err != nil {
		return fmt.Errorf("flow table: %w; lower dataplane.max_flows", err)
	}
	return nil
}

func translates(cfg *config.Config) bool {
	return slices.ContainsFunc(cfg.Services, func(s config.Service) bool {
		return s.Mode == config.ModeNAT || s.Mode == config.ModeFullNAT
	})
}
