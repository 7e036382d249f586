// Package diff says how two configurations differ, and what that does to the
// pools' Maglev tables. Start at Between; differ.go walks the configurations.
package diff

import (
	"reflect"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
)

// State is a configuration and what its pools' tables are built from.
type State struct {
	Config *config.Config
	Specs  map[string]pool.Specs
}

// AllHealthy returns the state in which every backend is healthy and none is drained.
func AllHealthy(cfg *config.Config) State { return State{cfg, pool.Forecast(cfg.Pools)} }

// Between compares two states. It is costly: for each Maglev table that differs, it
// builds the old one and the new one.
func Between(before, after State) admin.ConfigDiff {
	d := differ{changes: []admin.Change{}, fields: map[reflect.Type][]field{}}
	d.compare("", reflect.ValueOf(*before.Config), reflect.ValueOf(*after.Config))
	report := admin.ConfigDiff{
		Changes: slices.Compact(d.changes), // several fields can have the same key
		Tables:  []admin.TableChange{},
		Restart: append([]string{}, config.RestartKeys(before.Config, after.Config)...),
	}
	for _, p := range after.Config.Pools {
		if was, existed := before.Specs[p.Name]; existed {
			report.Tables = append(report.Tables, tableChanges(&p, was, after.Specs[p.Name])...)
		}
	}
	return report
}

func tableChanges(p *config.Pool, was, is pool.Specs) (tables []admin.TableChange) {
	unresolved := slices.Compact(slices.Sorted(slices.Values(slices.Concat(was.Unresolved, is.Unresolved))))
	add := func(name string, before, after balance.Spec) {
		if len(before.Choices)+len(after.Choices)+len(unresolved) == 0 {
			return
		}
		table := admin.TableChange{Pool: p.Name, Table: name, Unresolved: unresolved}
		table.Moved, table.SlotsBefore, table.SlotsAfter = balance.Moved(before, after)
		tables = append(tables, table)
	}
	if p.Tunnels == nil || p.Tunnels.WithIPv4 {
		add("ipv4", was.IPv4, is.IPv4)
	}
	if p.Tunnels == nil || p.Tunnels.WithIPv6 {
		add("ipv6", was.IPv6, is.IPv6)
	}
	if p.Tunnels != nil {
		add("tunnel", was.Tunnel, is.Tunnel)
	}
	return tables
}
