package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Edit is how `fwd pool` has made one backend differ from the file. It is a stored format.
type Edit struct {
	Pool    string `json:"pool"`
	Backend string `json:"backend"` // its Key
	// Added is the backend as it was typed, if the file does not list it.
	Added   string `json:"added,omitempty"`
	Removed bool   `json:"removed,omitempty"`
	// Keys are those of a backend in the file, such as weight. They replace the file's.
	Keys map[string]string `json:"keys,omitempty"`
	// AddressOf is the Key of the DNS name that yields the backend, if it is no entry itself.
	AddressOf string `json:"address_of,omitempty"`
}

// Effect says in a few words what the edit does.
func (e Edit) Effect() string {
	var parts []string
	switch {
	case e.Removed:
		return "removed"
	case e.Added != "":
		parts = append(parts, "added")
	}
	for _, key := range slices.Sorted(maps.Keys(e.Keys)) {
		if key != "srv" {
			parts = append(parts, key+" "+e.Keys[key])
		}
	}
	return strings.Join(parts, ", ")
}

// Weight returns the weight that the edit sets, or else the given one.
func (e Edit) Weight(otherwise int) int {
	if weight, err := strconv.Atoi(e.Keys["weight"]); err == nil {
		return weight
	}
	return otherwise
}

// Edits lists the edits that cfg reflects.
func (cfg *Config) Edits() (all []Edit) {
	for i := range cfg.Pools {
		all = append(all, cfg.Pools[i].Edits...)
	}
	return all
}

// Revive returns the edits together with ended ones, which come latest first. A backend's latest
// edit counts. If that only changes keys, it is laid over an earlier addition.
func Revive(edits, ended []Edit) []Edit {
	latest := map[[2]string]Edit{}
	for _, e := range slices.Concat(edits, ended) {
		key := [2]string{e.Pool, e.Backend}
		if later, found := latest[key]; !found {
			latest[key] = e
		} else if e.Added != "" && later.Added == "" && !later.Removed {
			latest[key] = e.withKeysOver(later.Keys)
		}
	}
	return slices.Collect(maps.Values(latest))
}

func (e Edit) withKeysOver(over map[string]string) Edit {
	keys := map[string]string{}
	maps.Copy(keys, e.Keys)
	maps.Copy(keys, over)
	e.Keys = keys
	return e
}

// WithEdits returns the file's configuration with these edits, in place of any that cfg has. It
// leaves out those that the file has overtaken, and checks the result as it would a file.
func (cfg *Config) WithEdits(edits []Edit) (*Config, error) {
	byPool := map[string][]Edit{}
	for _, e := range edits {
		byPool[e.Pool] = append(byPool[e.Pool], e)
	}
	edited, d := *cfg, &decoder{errorList: new(errorList)}
	edited.Pools = slices.Clone(cfg.Pools)
	drafts, total := make([]*draftPool, len(cfg.Pools)), 0
	for i := range edited.Pools {
		p := &edited.Pools[i]
		p.Backends, p.Edits = p.listed, nil
		d.applyEdits(p, byPool[p.Name])
		drafts[i] = &draftPool{Pool: *p, usage: *p.rules.usage}
		drafts[i].countBackends()
		if p.Edits != nil && d.errorCount == 0 {
			d.checkEdited(drafts[i])
		}
		if d.errorCount > 0 {
			return nil, fmt.Errorf("pool %s: %s", quote(p.Name), d.errors[0].Message)
		}
		total += len(p.Backends)
	}
	d.checkSNATPairs(drafts, countByFamily(cfg.Dataplane.SNAT))
	if total > MaxBackends {
		d.addf(0, "the pools would have more than %d backends in all; remove some", MaxBackends)
	}
	if d.errorCount > 0 {
		return nil, errors.New(d.errors[0].Message)
	}
	return &edited, nil
}

// applyEdits goes by the backends' keys, so that every node gets the same list.
func (d *decoder) applyEdits(p *Pool, edits []Edit) {
	if len(edits) == 0 {
		return
	}
	slices.SortFunc(edits, func(a, b Edit) int { return cmp.Compare(a.Backend, b.Backend) })
	p.Backends = slices.Clone(p.listed)
	index, removed := make(map[string]int, len(p.listed)), map[string]bool{}
	for i, b := range p.listed {
		index[b.Key()] = i
	}
	var ofAddresses []Edit
	for _, e := range edits {
		i, listed := index[e.Backend]
		switch {
		case e.AddressOf != "" && !listed:
			ofAddresses = append(ofAddresses, e)
			continue
		case e.AddressOf != "", listed == (e.Added != ""):
			continue
		case e.Removed:
			removed[e.Backend] = true
		case listed:
			p.Backends[i] = d.withKeys(p, p.listed[i], e)
			if p.Backends[i] == p.listed[i] {
				continue
			}
		default:
			index[e.Backend] = len(p.Backends)
			p.Backends = append(p.Backends, d.withKeys(p, Backend{}, e))
		}
		p.Edits = append(p.Edits, e)
	}
	for _, e := range ofAddresses {
		if _, listed := index[e.AddressOf]; listed {
			d.withKeys(p, Backend{Name: "name"}, e) // only to check them
			p.Edits = append(p.Edits, e)
		}
	}
	p.Backends = slices.DeleteFunc(p.Backends, func(b Backend) bool { return removed[b.Key()] })
}

// withKeys has the file's own decoder read an edit's keys, and lays them over b.
func (d *decoder) withKeys(p *Pool, b Backend, e Edit) Backend {
	keys, addressKey := maps.Clone(e.Keys), "address"
	if keys["srv"] != "" || b.SRV {
		addressKey = "srv"
		delete(keys, "srv")
	}
	mapping := &node{kind: kindMapping, entries: []entry{{key: addressKey, value: nodeOf(cmp.Or(e.Added, b.Name))}}}
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		mapping.entries = append(mapping.entries, entry{key: key, value: nodeOf(keys[key])})
	}
	given, _ := backend(field{errorList: d.errorList, decl: poolKeys.find("backends"), node: mapping, scope: p.rules.scope}) // it reports its errors
	if e.Added != "" {
		given.At.File = "fwd pool add"
		return given
	}
	for key := range keys {
		switch key {
		case "weight":
			b.Weight = given.Weight
		case "priority", "backup":
			b.Priority = given.Priority
		case "checked":
			b.Unchecked = given.Unchecked
		case "max_connections":
			b.MaxConnections = given.MaxConnections
		case "max_requests_per_second":
			b.MaxRequestsPerSecond = given.MaxRequestsPerSecond
		case "server_id":
			b.ServerID = given.ServerID
		}
	}
	return b
}

// checkEdited repeats the cross-checks that concern a pool's list of backends.
func (d *decoder) checkEdited(p *draftPool) {
	const remedy = "add another first, or use `fwd drain`"
	if len(p.Backends) == 0 {
		d.addf(0, "no backend would be left; "+remedy)
	}
	for f := range families {
		if p.usage.ownFamily[f] && p.backendCount[f] == 0 {
			d.addf(0, "no %s backend would be left for its listeners; "+remedy, f)
		}
	}
	if p.TableSize != 0 && p.TableSize < len(p.Backends) {
		d.addf(0, "table_size %d is less than its %d backends; raise it in the file", p.TableSize, len(p.Backends))
	}
	if p.Health == nil && slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.Unchecked }) {
		d.addf(0, "checked has no effect, since it has no health check; leave it out")
	}
	d.checkBackends(p)
	if r := p.rules; r.quicService != "" {
		if length := d.checkServerIDs(p, r.quicService); length != r.serverIDLength {
			d.addf(0, "its server IDs have %d digits; give one of that length", 2*r.serverIDLength)
		}
	} else if p.usage.used() && slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.ServerID.Len() != 0 }) {
		d.addf(0, "server_id has no effect, since none of its services has quic; leave it out")
	}
}
