package l4

import (
	"cmp"
	"fmt"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/conflict"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/host"
)

func (t *tier) CheckConfig(cfg *config.Config) error {
	checkRoom := func() error { return t.planner.CheckRoom(cfg.PacketTier()) }
	var err error
	if t.plan.Load() == nil { // at startup no loop runs, and Open has only just read the routes
		err = checkRoom()
	} else {
		err = cmp.Or(t.Do(checkRoom), t.whileOpen(t.network.Sync))
	}
	if err != nil {
		return err
	}
	return t.whileOpen(func() error { return t.checkHost(cfg) })
}

func (t *tier) HostRefusal(cfg *config.Config) pool.HostRefusal {
	return plan.HostRefusal(cfg.PacketTier(), t.network.Table, ephemeralPorts())
}

func (t *tier) checkHost(cfg *config.Config) error {
	if err := plan.Check(cfg.PacketTier(), t.network.Table(), ephemeralPorts()); err != nil || !cfg.Dataplane.ManageAddresses {
		return err
	}
	if err := t.addresses.holder.Check(conflict.Addresses(cfg)); err != nil {
		return err
	}
	// A start goes on without an address that is in use, for the sake of the other services. It
	// probes here all the same, because attaching XDP takes many a link down for seconds.
	if err := t.addresses.conflicts.Check(cfg); t.plan.Load() != nil {
		return err
	}
	return nil
}

// Prepare commits the flow table's memory now, so that it is not faulted in during a flood.
func (t *tier) Prepare(cfg *config.Config) error {
	if err := t.CheckConfig(cfg); err != nil {
		return err
	}
	return t.whileOpen(func() error { return t.commitMemory(cfg) })
}

func (t *tier) commitMemory(cfg *config.Config) error {
	if translated := usesNAT(cfg); !t.flowsCommitted || translated && !t.translationsCommitted {
		// Pages are placed on the NUMA node of the CPU that first touches them.
		if err := host.OnCPUs(t.nics.CPUs, func() error { return t.tables.Flows.Commit(translated) }); err != nil {
			return fmt.Errorf("flow table: %w; lower dataplane.max_flows", err)
		}
		t.flowsCommitted, t.translationsCommitted = true, translated
	}
	return nil
}

func ephemeralPorts() (ports plan.PortRange) {
	ports.First, ports.Last = host.EphemeralPorts()
	return ports
}

func usesNAT(cfg *config.Config) bool {
	return slices.ContainsFunc(cfg.Services, func(s config.Service) bool { return s.Mode.IsNAT() })
}
