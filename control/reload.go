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

// writerPatience outlasts a writer's child, which holds the descriptor of a
// finished file from its fork to its exec.
const writerPatience = time.Second

// reload applies the file whole, or changes nothing and says why.
func (b *balancer) reload() error {
	defer notifyReloading()()
	began := time.Now()
	source, cfg, err := b.readAgain()
	if err == nil {
		err = b.adopt(cfg)
	}
	if err != nil {
		b.applied.Refused++
		b.applied.LastError = err.Error()
		b.Log.Error("reload refused; the previous configuration stays", zap.Error(err))
		return err
	}
	b.update()
	b.applied.Reloads++
	b.applied.LastError = ""
	b.Log.Info("reloaded", zap.Int("services", len(b.cfg.Services)), zap.Duration("took", time.Since(began)))
	b.remember(source)
	b.retryRefused()
	if b.trouble != nil {
		return fmt.Errorf("the file is in force, but: %w", b.trouble)
	}
	return nil
}

// checkComplete exists because a file cut off between two lines may well be valid.
func checkComplete(file string) error {
	for began := time.Now(); host.BeingWritten(file); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > writerPatience {
			return fmt.Errorf("%s is still open for writing; try again once it is complete", file)
		}
	}
	return nil
}

func (b *balancer) readAgain() (source config.Source, cfg *config.Config, err error) {
	if err = checkComplete(b.File); err == nil {
		source, err = config.Read(b.File)
	}
	if err == nil {
		cfg, err = b.parseNext(source)
	}
	return source, cfg, err
}

// parseNext returns a configuration that can follow the one in force.
func (b *balancer) parseNext(source config.Source) (*config.Config, error) {
	cfg, err := source.Parse()
	if err != nil {
		return nil, err
	}
	if keys := config.RestartKeys(b.cfg, cfg); len(keys) > 0 {
		return nil, fmt.Errorf("%s: a change of %s needs a restart; restart fwd, or undo that change and reload", source.File, strings.Join(keys, ", "))
	}
	if b.etcd != nil {
		if cfg, err = b.etcd.inForce.For(cfg); err != nil {
			return nil, err
		}
	}
	return cfg, b.syncNetwork()
}

func (b *balancer) syncNetwork() error {
	if b.httpOnly() {
		return nil
	}
	return b.network.Sync()
}

func ephemeralPorts() (ports plan.PortRange) {
	ports.First, ports.Last = host.EphemeralPorts()
	return ports
}

// vet finds why cfg does not suit the host. It changes nothing: a dry run ends with it.
func (b *balancer) vet(cfg *config.Config) error {
	if b.httpOnly() {
		return nil
	}
	if err := b.planner.Check(cfg.Packets(), b.network.Table(), ephemeralPorts()); err != nil {
		return err
	}
	if size, memory := b.tables.Flows.Size(translates(cfg)), host.Memory(); size > memory {
		return fmt.Errorf("%d flows take %d MiB and the host has %d; lower dataplane.max_flows", cfg.Dataplane.MaxFlows, size>>20, memory>>20)
	}
	return nil
}

// adopt makes cfg the configuration of the next reconcile, if it suits the host.
func (b *balancer) adopt(cfg *config.Config) error {
	if err := b.vet(cfg); err != nil {
		return err
	}
	if err := b.commitFlows(cfg); err != nil {
		return err
	}
	if err := b.http.Prepare(cfg); err != nil { // the last step that may fail
		return err
	}
	b.cfg, b.applied.File, b.applied.AppliedAt = cfg, b.File, time.Now()
	b.access.Configure(cfg.Access)
	b.pools.Apply(cfg.Pools)
	b.fleet.Configure(cfg)
	b.etcd.configure(cfg.Etcd)
	if !b.httpOnly() {
		b.planner.Configure(cfg.Packets(), ephemeralPorts(), time.Now())
		b.network.SetRefresh(cfg.Dataplane.NeighborRefresh)
	}
	return nil
}

// commitFlows takes the flow table's memory now, not in the middle of a flood.
func (b *balancer) commitFlows(cfg *config.Config) error {
	translated := translates(cfg)
	if b.httpOnly() || b.cfg != nil && (!translated || translates(b.cfg)) {
		return nil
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
