package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// The verbs of `fwd pool`.
const (
	EditAdd    = "add"
	EditRemove = "remove"
	EditWeight = "weight"
	EditReset  = "reset"
)

// EditCommand is one `fwd pool` command.
type EditCommand struct {
	Verb    string
	Pool    string
	Backend string            // empty in a reset of the whole pool
	Keys    map[string]string // as in Edit
	// AddressOf is as in Edit. Only a running node knows it.
	AddressOf string
}

// Amend returns the edits that a command leaves, for WithEdits. To repeat a command changes nothing.
func (cfg *Config) Amend(edits []Edit, c EditCommand) ([]Edit, error) {
	at := slices.IndexFunc(cfg.Pools, func(p Pool) bool { return p.Name == c.Pool })
	if at < 0 {
		return nil, fmt.Errorf("no pool is named %s; `fwd status` lists them", quote(c.Pool))
	}
	key, listed := BackendKey(c.Backend), cfg.Pools[at].listed
	if c.Verb != EditAdd && c.AddressOf == "" {
		var err error
		key, err = ResolveBackend(c.Backend, editableKeys(&cfg.Pools[at], edits))
		if err != nil {
			return nil, err
		}
	}
	e := Edit{Pool: c.Pool, Backend: key}
	concerned := func(e Edit) bool { return e.Pool == c.Pool && (e.Backend == key || key == "" && c.Verb == EditReset) }
	i := slices.IndexFunc(edits, concerned)
	inFile := slices.ContainsFunc(listed, func(b Backend) bool { return b.Key() == key })
	if i >= 0 {
		e = edits[i]
	} else if !inFile {
		e.AddressOf = c.AddressOf
	}
	others := slices.DeleteFunc(slices.Clone(edits), concerned)
	known := inFile || i >= 0 || e.AddressOf != ""
	if err := c.checkKeys(); err != nil {
		return nil, err
	}
	switch {
	case c.Verb == EditReset && (known || key == ""):
		return others, nil
	case c.Verb == EditAdd && (inFile && !e.Removed || e.Added != "") && !maps.Equal(c.Keys, e.Keys) && len(c.Keys) > 0:
		return nil, fmt.Errorf("pool %s has %s already; use `fwd pool weight`, or remove it first", c.Pool, key)
	case c.Verb == EditAdd && (inFile && !e.Removed || e.Added != ""):
		return edits, nil
	case c.Verb == EditAdd && (inFile || e.Removed && len(c.Keys) == 0):
		e.Removed, e.Keys = false, c.Keys
	case c.Verb == EditAdd && key == "":
		return nil, fmt.Errorf("no backend is named; give %s", backendForm)
	case c.Verb == EditAdd:
		e = Edit{Pool: c.Pool, Backend: key, Added: strings.TrimSpace(c.Backend), Keys: c.Keys}
	case !known:
		return nil, fmt.Errorf("pool %s has no backend %s; `fwd status %[1]s` lists them", c.Pool, quote(c.Backend))
	case c.Verb == EditRemove && e.Added != "":
		return others, nil
	case c.Verb == EditRemove:
		e.Removed, e.Keys = true, nil
	case e.Removed:
		return nil, fmt.Errorf("%s has been removed from pool %s; use `fwd pool add` first", key, c.Pool)
	default:
		e = e.withKeysOver(c.Keys)
	}
	if e.Added == "" && e.Effect() == "" {
		return others, nil
	}
	return append(others, e), nil
}

func editableKeys(p *Pool, edits []Edit) (keys []string) {
	for _, b := range p.listed {
		keys = append(keys, b.Key())
	}
	for _, e := range edits {
		if e.Pool == p.Name {
			keys = append(keys, e.Backend)
		}
	}
	return keys
}

// WeightWarning says that weights of 0 leave some of a pool's clients no backend, or returns "".
// It is for a command that can ask no running node.
func (cfg *Config) WeightWarning(pool string) string {
	p := &cfg.Pools[slices.IndexFunc(cfg.Pools, func(p Pool) bool { return p.Name == pool })]
	if !slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.Weight > 0 }) {
		return fmt.Sprintf("pool %s has no backend left to take new flows, since all have weight 0", pool)
	}
	for f := range families {
		if p.rules.usage.ownFamily[f] && !slices.ContainsFunc(p.Backends, func(b Backend) bool { return b.Weight > 0 && b.canServe(f) }) {
			return fmt.Sprintf("pool %s has no %s backend left to take new flows, since all have weight 0", pool, f)
		}
	}
	return ""
}

func (c EditCommand) checkKeys() error {
	allowed, known := map[string][]string{EditAdd: backendKeys.names()[1:], EditWeight: {"weight"}, EditRemove: nil, EditReset: nil}[c.Verb]
	if !known {
		return fmt.Errorf("%s is no command for a pool; use add, remove, weight or reset", quote(c.Verb))
	}
	for key, value := range c.Keys {
		if !slices.Contains(allowed, key) {
			return fmt.Errorf("%s takes no %s; leave it out", c.Verb, quote(key))
		} else if key == "srv" && value != "true" {
			return fmt.Errorf("srv is %s; give true, or leave it out", quote(value))
		}
	}
	if c.Verb == EditWeight && len(c.Keys) == 0 {
		return fmt.Errorf("the weight is missing; give one from 0 to %d", MaxWeight)
	}
	return nil
}
