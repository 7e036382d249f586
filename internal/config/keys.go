package config

import "slices"

// Key declares one key of the file. The decoder takes the key's default, range and
// choices from here, and the JSON Schema is generated from the same declaration.
//
// To add a key, put a field in the struct, a Key in the list beside it and a line
// in the decoder below that. Then run go generate.
type Key struct {
	Name string
	Type valueType
	// Default is written as in the file, such as "10s". It is nil if the key has no
	// default, or if the decoder works it out from other keys.
	Default any
	// Help is what an editor shows for the key.
	Help string
	// Required is the remedy to give when the key is missing. It is empty if the key
	// is optional, or is needed only together with other keys.
	Required string
	// Restart is set if a reload cannot change the key, and returns the key's value.
	// RestartKeys looks for it in the keys of top-level mappings, such as dataplane.
	Restart func(*Config) any
}

// Choices returns the words that the key accepts, or nil if it is no enumeration.
func (k *Key) Choices() []string { return k.Type.choices }

// Keys returns every key by its path, such as pools.*.backends.weight.
func Keys() map[string]*Key {
	keys := map[string]*Key{}
	var add func(path string, key *Key)
	add = func(path string, key *Key) {
		keys[path] = key
		for _, child := range key.Type.keys {
			add(path+"."+child.Name, child)
		}
		if key.Type.entry != nil {
			add(path+".*", key.Type.entry)
		}
	}
	for _, key := range topKeys {
		add(key.Name, key)
	}
	return keys
}

// keyList is the keys that one mapping accepts, in the order that errors list them.
type keyList []*Key

// find returns nil for an unknown key.
func (l keyList) find(name string) *Key {
	if i := slices.IndexFunc(l, func(key *Key) bool { return key.Name == name }); i >= 0 {
		return l[i]
	}
	return nil
}

func (l keyList) names() []string {
	names := make([]string, len(l))
	for i, key := range l {
		names[i] = key.Name
	}
	return names
}

func (l keyList) namesBut(others ...string) []string {
	return slices.DeleteFunc(l.names(), func(name string) bool { return slices.Contains(others, name) })
}

// namedSection is a mapping with the name that errors call it by.
type namedSection struct {
	name string
	keys keyList
}

var packetSections = []namedSection{
	{"the top level", topKeys},
	{"admin", adminKeys},
	{"dataplane", dataplaneKeys},
	{"dataplane.timeouts", timeoutKeys},
	{"a service", serviceKeys},
	{"a service's quic", quicKeys},
	{"a service's rate_limits", rateLimitKeys},
	{"a rate limit", bucketKeys},
	{"a pool", poolKeys},
	{"a backend", backendKeys},
	{"a pool's persistence", persistenceKeys},
	{"a pool's passive", passiveKeys},
	{"a pool's health", healthKeys},
	{"fleet", fleetKeys},
	{"bgp", bgpKeys},
	{"a BGP peer", bgpPeerKeys},
	{"bgp.bfd", bfdKeys},
}

var httpSections = []namedSection{
	{"an http service", slices.Concat(proxyServiceKeys, httpServiceKeys)},
	{"an http service's timeouts", httpTimeoutKeys},
	{"an http service's tls", serverTLSKeys},
	{"an entry of certificates", keyPairKeys},
	{"tls.acme", acmeKeys},
	{"tls.acme.external_account", externalAccountKeys},
	{"http3", http3Keys},
	{"a route", routeKeys},
	{"a route's match", matchKeys},
	{"a route's redirect", redirectKeys},
	{"a route's respond", respondKeys},
	{"a route's rate_limit", routeLimitKeys},
	{"rewrite_location", locationKeys},
	{"request_headers or response_headers", headerChangeKeys},
	{"a pool's http", httpPoolKeys},
	{"a pool's http.tls", poolTLSKeys},
	{"a pool's http.breakers", breakerKeys},
	{"a pool's http.retries", retryKeys},
	{"a pool's http.sticky", stickyKeys},
	{"a pool's http.mirror", mirrorKeys},
	{"a pool's http.success_rate", successRateKeys},
	{"a pool's tcp", tcpPoolKeys},
}

var etcdSections = []namedSection{{"etcd", etcdKeys}}

// sectionOf names the first mapping that accepts a key, or returns "". A key that is
// valid elsewhere is usually only indented wrongly.
func sectionOf(key string) string {
	for _, s := range slices.Concat(packetSections, httpSections, etcdSections) {
		if s.keys.find(key) != nil {
			return s.name
		}
	}
	return ""
}
