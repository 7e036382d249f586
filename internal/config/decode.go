package config

import (
	"cmp"
	"regexp"
	"slices"
	"time"
)

// decoder turns the tree of one file into a Config.
type decoder struct {
	*errorList
	source   Source
	warnings []Error
	// writerWait is how long a named file may stay open for writing.
	writerWait time.Duration
	// These are caches, since thousands of pools may share one health check through an alias.
	caFiles   map[string][]byte
	patterns  map[string]*regexp.Regexp
	pageFiles map[string]*ErrorPage
	// sources is how many all rate limits so far track.
	sources int
	// These are set when a part could not be read, so that its absence is not reported too.
	snatUnknown        bool
	servicesIncomplete bool
	// These come from a look ahead at the services' modes; see packetPools.
	packetPools         map[string]bool
	proxyOnly, anyProxy bool
}

const cutOffHint = ", and check that the file is not cut off"

func (d *decoder) config(top section) *Config {
	dataplane := d.dataplane(top.get("dataplane"))
	cfg := &Config{
		Dataplane: dataplane,
		Admin:     d.admin(top.get("admin")),
		StateDir:  d.path(top.get("state_dir")),
		BGP:       d.bgp(top.get("bgp"), dataplane.Interfaces),
		Fleet:     d.fleet(top),
		Etcd:      d.etcd(top.get("etcd")),
	}
	if top.get("etcd").isSet() {
		forbidSharedKeys(top)
		return cfg
	}
	complete := d.sharedSettings(top, cfg)
	if complete && !d.proxyOnly {
		top.requireHere("dataplane", "add dataplane: {interfaces: [eth0]} with your interface"+cutOffHint)
	}
	return cfg
}

// sharedSettings reads the pools, services and access rules into cfg. It gives up if
// there are too many backends or listeners to check.
func (d *decoder) sharedSettings(top section, cfg *Config) (complete bool) {
	poolFields := namedFields(top.get("pools"), "pool")
	serviceFields := namedFields(top.get("services"), "service")
	d.packetPools, d.proxyOnly, d.anyProxy = packetPools(serviceFields)
	// An http service needs no pool if it only redirects or responds.
	if !d.proxyOnly {
		top.requireHere("pools", "add a pool of backends"+cutOffHint)
	}
	top.requireHere("services", "add a service"+cutOffHint)
	if !d.checkTotal(poolFields, "backends", MaxBackends) {
		return false
	}
	if !d.checkTotal(serviceFields, "listen", MaxListeners) {
		return false
	}
	cfg.Fleet = cfg.Fleet.withDigest(top)
	var pools []*draftPool
	for _, f := range poolFields {
		pools = append(pools, d.pool(f))
	}
	var services []*draftService
	before := d.errorCount
	for _, f := range serviceFields {
		services = append(services, d.service(f, cfg.Dataplane.Timeouts))
	}
	d.servicesIncomplete = d.errorCount > before || len(services) == 0
	d.crossCheck(cfg.Dataplane.SNAT, pools, services)

	d.serviceCommunities(cfg, serviceFields, services)
	cfg.Access = d.access(top, serviceFields, services)
	for _, p := range pools {
		cfg.Pools = append(cfg.Pools, p.Pool)
	}
	for _, s := range services {
		cfg.Services = append(cfg.Services, s.Service)
	}
	slices.SortFunc(cfg.Pools, func(a, b Pool) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(cfg.Services, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return true
}

func knownVersion(f field) bool {
	text, ok := f.scalar("1")
	if ok && text != "1" && text != "1.0" {
		f.invalid("is not a format that this fwd reads", "write version: 1, or upgrade fwd")
		return false
	}
	return true
}

// namedField is one entry of pools or services.
type namedField struct {
	field
	name string
}

var safeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]*$`)

// namedFields returns the entries of pools or services, in the order of the file.
func namedFields(f field, noun string) []namedField {
	if !f.expect(kindMapping, "each "+noun+" under a name of its own") {
		return nil
	}
	entries := f.node.entries
	if len(entries) == 0 {
		f.addf(f.line, "%s is empty; add at least one %s", f.key, noun)
	}
	if len(entries) > maxKeys { // merge keys can add to those that checkTokenLimits counted
		f.addf(f.line, "there are %d %s; the limit is %d, so remove some", len(entries), f.key, maxKeys)
		return nil
	}
	fields := make([]namedField, len(entries))
	for i, e := range entries {
		label := noun + " " + quote(e.key)
		if !safeName.MatchString(e.key) || len(e.key) > maxNameLength {
			f.addf(e.line, "%s has an invalid name; use up to %d of A-Z a-z 0-9 _ . - and start with a letter or digit", label, maxNameLength)
		}
		fields[i] = namedField{field{errorList: f.errorList, key: label, decl: f.decl.Type.entry, line: e.line, node: e.value}, e.key}
	}
	return fields
}

// checkTotal limits the entries of one list, summed over all pools or services.
func (d *decoder) checkTotal(fields []namedField, key string, limit int) bool {
	total := 0
	for _, f := range fields {
		list := f.get(key).list()
		if total+len(list) > limit {
			d.addf(list[limit-total].line, "the %s lists have more than %d entries in all; remove some", key, limit)
			return false
		}
		total += len(list)
	}
	return true
}
