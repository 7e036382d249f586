package config

import (
	"reflect"
	"slices"
)

// RestartKeys returns the keys that differ between two configurations and that
// a reload cannot apply.
func RestartKeys(old, next *Config) []string {
	var keys []string
	note := func(key string, changed bool) {
		if changed {
			keys = append(keys, key)
		}
	}
	a, b := old.Dataplane, next.Dataplane
	note("dataplane.interfaces", !slices.Equal(a.Interfaces, b.Interfaces))
	note("dataplane.cpus", !slices.Equal(a.CPUs, b.CPUs))
	note("dataplane.xdp_mode", a.XDPMode != b.XDPMode)
	note("dataplane.busy_poll", a.BusyPoll != b.BusyPoll)
	note("dataplane.offload", a.Offload != b.Offload)
	note("dataplane.max_flows", a.MaxFlows != b.MaxFlows)
	note("admin.socket", old.Admin.Socket != next.Admin.Socket)
	note("admin.listen", old.Admin.Listen != next.Admin.Listen)
	note("fleet", !old.Fleet.sameSettings(next.Fleet))
	note("state_dir", old.StateDir != next.StateDir)
	note("etcd", (old.Etcd == nil) != (next.Etcd == nil))
	return keys
}

func (f *Fleet) sameSettings(other *Fleet) bool {
	if f == nil || other == nil {
		return f == other
	}
	a, b := *f, *other
	a.Digest, a.Peers = b.Digest, b.Peers
	return reflect.DeepEqual(a, b)
}
