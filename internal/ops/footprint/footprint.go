// Package footprint estimates the memory that a configuration takes, and refuses a change that
// does not fit. Start at Of.
package footprint

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"unsafe"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/memory"
)

// These sizes are measured. A test in control holds them to the heap.
const (
	programSize     = 48 << 20
	poolSize        = 3 << 10
	httpPoolSize    = 11 << 10
	backendSize     = 1900
	checkSize       = 800 // for each backend
	serviceSize     = 2 << 10
	httpServiceSize = 36 << 10    // mostly the queue of its access log
	portsSize       = 8<<10 + 128 // for each SNAT address, backend and protocol
	routeSize       = 500
)

// part is a purpose of memory.
type part struct {
	name, remedy string
	kind         kind
}

type kind int

const (
	built   kind = iota // on the heap, and written at once
	filling             // on the heap, and resident only as clients fill it
	parsed              // on the heap, and there already once the configuration has been read
	mapped              // private, and outside the heap
	shared              // with the kernel
)

var (
	program     = part{"the program", "", parsed}
	flows       = part{"the flow table", "lower dataplane.max_flows", mapped}
	flowCache   = part{"the flow cache", "lower dataplane.max_flows, or set dataplane.offload to false", shared}
	buffers     = part{"packet buffers", "give the interfaces fewer queues", shared}
	maglev      = part{"Maglev tables", "lower table_size, or have fewer pools", built}
	snatPorts   = part{"fullnat's ports", "list fewer addresses in dataplane.snat", built}
	persistence = part{"persistence", "lower persistence.max_entries", filling}
	holds       = part{"persistent flows", "lower dataplane.max_flows", filling}
	rateLimits  = part{"rate limits", "lower rate_limits.max_sources", filling}
	lists       = part{"access lists", "shorten allow_file and deny_file", parsed}
	backends    = part{"pools and backends", "have fewer of them", built}
	services    = part{"services", "have fewer of them", built}
)

// item names an allocation. A reload keeps it if the next configuration has the same item.
type item struct {
	part
	owner    string
	settings uint64 // a hash of what it is built from
}

var seed = maphash.MakeSeed()

func hash[T comparable](settings T) uint64 { return maphash.Comparable(seed, settings) }

// Estimate is the memory of one configuration. The zero Estimate is that of none.
type Estimate struct {
	items   map[item]int
	packets l4.Memory
}

// Of estimates a configuration.
func Of(cfg *config.Config) Estimate {
	e := Estimate{items: map[item]int{{part: program}: programSize}, packets: l4.MemoryOf(cfg)}
	e.items[item{part: flows}], e.items[item{part: flowCache}], e.items[item{part: buffers}] = e.packets.Flows, e.packets.Cache, e.packets.Buffers
	for _, p := range cfg.Pools {
		e.addPool(p)
		if p.Persistence != nil && cfg.HasDataplane() {
			e.items[item{part: holds}] = cfg.Dataplane.MaxFlows * int(unsafe.Sizeof(balance.Hold(0)))
		}
	}
	e.addRules(cfg.Access.Global)
	if geoIP := cfg.Access.GeoIP; geoIP != nil {
		e.items[item{lists, "", hash(geoIP)}] = geoIP.Len() * acl.PrefixSize
	}
	for i := range cfg.Services {
		e.addService(&cfg.Services[i], cfg.Access.Services[cfg.Services[i].Name])
	}
	e.addSNATPorts(cfg)
	return e
}

// addSNATPorts counts a DNS name as one backend of each family.
func (e Estimate) addSNATPorts(cfg *config.Config) {
	type use struct {
		protocol config.Protocol
		is4      bool
	}
	uses := map[string][]use{}
	for i := range cfg.Services {
		s := &cfg.Services[i]
		for _, listen := range s.Listen {
			if u := (use{s.Protocol, listen.Addr.Is4()}); s.Mode == config.ModeFullNAT && !slices.Contains(uses[s.Pool], u) {
				uses[s.Pool] = append(uses[s.Pool], u)
			}
		}
	}
	for _, p := range cfg.Pools {
		for _, u := range uses[p.Name] {
			reached := slices.DeleteFunc(slices.Clone(p.Backends), func(b config.Backend) bool { return b.Host == "" && b.Addr.Is4() != u.is4 })
			for _, source := range cfg.Dataplane.SNAT {
				if source.Is4() == u.is4 {
					e.items[item{snatPorts, p.Name, hash(u) ^ hash(source)}] = len(reached) * portsSize
				}
			}
		}
	}
}

func (e Estimate) addPool(p config.Pool) {
	tables, affinity := pool.TableSizes(p)
	layout := hash(p.TableSize) ^ hash(p.Policy)
	for _, b := range p.Backends {
		b.At = config.Position{}
		layout += hash(b)
	}
	e.items[item{maglev, p.Name, layout}] = tables
	if p.Persistence != nil {
		table := *p.Persistence
		table.TTL = 0 // a change of it keeps the table
		e.items[item{persistence, p.Name, hash(table)}] = affinity
	}
	size, each := poolSize, backendSize
	if p.Proxied() {
		size += httpPoolSize
	}
	if p.Health != nil {
		each += checkSize
	}
	e.items[item{part: backends, owner: p.Name}] = size + len(p.Backends)*each
}

func (e Estimate) addService(s *config.Service, access acl.Service) {
	e.addRules(access.Rules)
	addLimit := func(name string, limit acl.Limit, sources int) {
		if limit.PerSource != (acl.Rate{}) {
			e.items[item{rateLimits, s.Name + " " + name, hash(limit) ^ hash(sources)}] = sources * acl.SourceSize
		}
	}
	addLimit("flows", access.Limits.Flows, access.Limits.MaxSources)
	addLimit("packets", access.Limits.Packets, access.Limits.MaxSources)
	size := serviceSize * len(s.Listen)
	if h := s.Proxy; h != nil {
		size += httpServiceSize + routeSize*len(h.Routes)
		addLimit("requests", acl.Limit{PerSource: h.RequestLimit.PerSource}, h.RequestLimit.MaxSources)
		for i, route := range h.Routes {
			for j, limit := range route.RateLimits {
				addLimit(fmt.Sprint("route ", i, j), acl.Limit{PerSource: limit.Rate}, limit.MaxSources)
			}
		}
	}
	e.items[item{part: services, owner: s.Name}] = size
}

func (e Estimate) addRules(r *acl.Rules) {
	if r == nil {
		return
	}
	for _, list := range slices.Concat(r.Allow, r.Deny) {
		e.items[item{lists, "", hash(list)}] = list.Len() * acl.PrefixSize
	}
}

// sizes is bytes by purpose.
type sizes map[part]int

// beyond returns what e needs and running does not have.
func (e Estimate) beyond(running Estimate) sizes {
	extra := sizes{}
	for item, size := range e.items {
		extra[item.part] += max(size-running.items[item], 0)
	}
	return extra
}

func (e Estimate) all() sizes { return e.beyond(Estimate{}) }

// sum adds up the parts of these kinds, or else all.
func (s sizes) sum(kinds ...kind) (total int) {
	for p, size := range s {
		if kinds == nil || slices.Contains(kinds, p.kind) {
			total += size
		}
	}
	return total
}

func (s sizes) largestFirst() []admin.MemoryPart {
	parts := []admin.MemoryPart{}
	for p, size := range s {
		if size > 0 {
			parts = append(parts, admin.MemoryPart{Name: p.name, Bytes: size, Remedy: p.remedy})
		}
	}
	slices.SortFunc(parts, func(a, b admin.MemoryPart) int { return cmp.Or(b.Bytes-a.Bytes, cmp.Compare(a.Name, b.Name)) })
	return parts
}

// Report describes e, as a change from running.
func (e Estimate) Report(running Estimate) *admin.Memory {
	all := e.all()
	return &admin.Memory{Bytes: all.sum(), ExtraBytes: e.beyond(running).sum(), Parts: all.largestFirst()}
}

// Check returns an error if this process, which has running, has no room for e beside it.
func (e Estimate) Check(running Estimate) error {
	err := memory.Check(e.need(running))
	if err == nil {
		return nil
	}
	extra := e.beyond(running)
	delete(extra, program)
	var largest []string
	for i, p := range extra.largestFirst() {
		if i == 0 || i < 3 && p.Bytes > extra.sum()/10 {
			largest = append(largest, fmt.Sprintf("%s for %s (%s)", memory.Format(p.Bytes), p.Name, p.Remedy))
		}
	}
	if e.frees(running) {
		return fmt.Errorf("until the old tables are freed, the change %w; make it in smaller steps, or restart fwd", err)
	}
	return fmt.Errorf("the configuration %w; raise that limit, or shrink what takes most: %s", err, strings.Join(largest, ", "))
}

func (e Estimate) frees(running Estimate) bool {
	return e.all().sum() <= running.all().sum()+memory.Negligible
}

func (e Estimate) need(running Estimate) memory.Need {
	extra := e.beyond(running)
	need := memory.Need{
		Private: extra.sum(built, filling) + e.packets.Reserved - running.packets.Reserved,
		Shared:  extra.sum(shared),
	}
	if e.frees(running) { // the old tables are gone before the new ones fill
		need.Resident = extra.sum(built)
	} else {
		need.Resident, need.Promised = extra.sum(built, filling, mapped, shared), running.all().sum(built, filling, mapped)
	}
	return need
}

// Inherited is the part of e that a successor gets from its predecessor, or takes only once
// that has given its own back.
func (e Estimate) Inherited() Estimate {
	return Estimate{items: map[item]int{{part: buffers}: e.packets.Buffers}}
}

// OutsideHeap is the memory that the garbage collector does not know of.
func (e Estimate) OutsideHeap() int { return e.all().sum(mapped, shared) }
