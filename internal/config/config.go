// Package config reads and validates the configuration file. A Config that
// Load returns is complete: every default is filled in.
package config

import (
	"slices"

	"example.com/fwd/internal/policy/acl"
)

// Config is one whole configuration.
type Config struct {
	Dataplane Dataplane
	Admin     Admin
	Access    acl.Config
	StateDir  string
	Fleet     *Fleet    // nil: the node is alone
	BGP       *BGP      // nil: nothing is announced
	Etcd      *Etcd     // nil: the file has the pools and services
	Pools     []Pool    // sorted by name
	Services  []Service // sorted by name
}

// HasDataplane is false for a file that leaves it out, as one of http services may.
func (cfg *Config) HasDataplane() bool { return len(cfg.Dataplane.Interfaces) > 0 }

// Packets is cfg without its http services, for the packet tier.
func (cfg *Config) Packets() *Config {
	packets := *cfg
	packets.Services = slices.DeleteFunc(slices.Clone(cfg.Services), func(s Service) bool { return s.HTTP != nil })
	return &packets
}
