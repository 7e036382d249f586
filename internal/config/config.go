package config

import (
	"slices"

	"example.com/fwd/internal/policy/acl"
)

// Config is one whole configuration, with every default filled in.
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
	// DormantEdits have no effect under a rollback, but will again once the file is applied.
	DormantEdits []Edit `diff:"-"`
	// Warnings name what is amiss, but must not hold up a start or reload.
	Warnings []Error `diff:"-"`
}

var topKeys = slices.Concat(keyList{
	{Name: "dataplane", Type: mappingOf(dataplaneKeys), Help: "Interfaces, workers and the flow table. Not needed if every mode is http or tcp."},
	{Name: "pools", Type: entriesOf(mappingOf(poolKeys).definedAs("pool")), Help: "Pools by name."},
	{Name: "services", Type: entriesOf(serviceType), Help: "Services by name."},
	{Name: "admin", Type: mappingOf(adminKeys), Help: "Where a running instance takes commands."},
	{Name: "state_dir", Type: textType, Default: DefaultStateDir, Help: "Holds what outlives a reboot. Needs a restart."},
	{Name: "version", Type: valueType{}, Default: 1, Help: "The format of the file."},
	{Name: "geoip_file", Type: textType, Help: "A database of countries in MaxMind format (.mmdb)."},
	{Name: "bgp", Type: mappingOf(bgpKeys), Help: "Announce the listen addresses to routers."},
	{Name: "fleet", Type: mappingOf(fleetKeys), Help: "The other nodes, and what is shared with them."},
	{Name: "etcd", Type: mappingOf(etcdKeys), Help: "Take the pools and services from etcd."},
}, ruleKeys)

var fileKey = Key{
	Type: mappingOf(topKeys),
	Help: "The configuration of fwd: a whole file, a node's own with etcd, or one for fwd push. fwd check also finds what depends on several keys.",
}

// HasDataplane reports whether the file has a dataplane. One with only proxy services needs none.
func (cfg *Config) HasDataplane() bool { return len(cfg.Dataplane.Interfaces) > 0 }

// PacketTier returns a copy of cfg without its proxy services.
func (cfg *Config) PacketTier() *Config {
	packets := *cfg
	packets.Services = slices.DeleteFunc(slices.Clone(cfg.Services), func(s Service) bool { return s.Proxy != nil })
	return &packets
}
