package config

import "reflect"

// RestartKeys returns the keys that differ between two configurations and that
// a reload cannot apply.
func RestartKeys(old, next *Config) []string {
	var keys []string
	note := func(key string, changed bool) {
		if changed {
			keys = append(keys, key)
		}
	}
	for _, top := range topKeys {
		for _, key := range top.Type.keys {
			note(top.Name+"."+key.Name, key.Restart != nil && !reflect.DeepEqual(key.Restart(old), key.Restart(next)))
		}
	}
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
