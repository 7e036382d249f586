package diff

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
)

// Lists says what each file of after's access rules gave, and what is suspect in a deny list.
// before is the configuration that it replaces, or nil.
func Lists(before, after *config.Config) (files []admin.ListFile) {
	allowed, denied := listFilesOf(after)
	for _, path := range slices.Sorted(maps.Keys(allowed)) {
		files = append(files, admin.ListFile{Key: "allow_file", File: path, Prefixes: allowed[path].Len()})
	}
	var own []ownAddress
	if len(denied) > 0 {
		own = ownAddresses(after)
	}
	_, formerly := listFilesOf(before)
	for _, path := range slices.Sorted(maps.Keys(denied)) {
		list := denied[path]
		warnings := append(list.warnIfEmpty(formerly[path].List), list.warnIfCovers(own)...)
		files = append(files, admin.ListFile{Key: "deny_file", File: path, Prefixes: list.Len(), Warnings: warnings})
	}
	if database := after.Access.GeoIP; database != nil {
		files = append(files, admin.ListFile{Key: "geoip_file", File: after.Access.GeoIPFile, Prefixes: database.Len()})
	}
	return files
}

// usedList is a list file, and the rules that name it.
type usedList struct {
	*acl.List
	by []*acl.Rules
}

func listFilesOf(cfg *config.Config) (allowed, denied map[string]usedList) {
	allowed, denied = map[string]usedList{}, map[string]usedList{}
	if cfg == nil {
		return allowed, denied
	}
	scopes := []*acl.Rules{cfg.Access.Global}
	for _, service := range cfg.Access.Services {
		scopes = append(scopes, service.Rules)
	}
	note := func(byPath map[string]usedList, lists []*acl.List, rules *acl.Rules) {
		for _, list := range lists {
			if path := list.File(); path != "" {
				byPath[path] = usedList{list, append(byPath[path].by, rules)}
			}
		}
	}
	for _, rules := range scopes {
		if rules != nil {
			note(allowed, rules.Allow, rules)
			note(denied, rules.Deny, rules)
		}
	}
	return allowed, denied
}

func (l usedList) warnIfEmpty(former *acl.List) []string {
	const consequence = "so it denies nobody; check what writes it"
	switch {
	case l.Len() > 0 || l.File() == os.DevNull: // a placeholder
		return nil
	case former != nil && former.Len() > 0:
		return []string{fmt.Sprintf("has become empty (it had %d), %s", former.Len(), consequence)}
	}
	return []string{"is empty, " + consequence}
}

// warnIfCovers names the first few prefixes that deny an address of the node's own networks.
func (l usedList) warnIfCovers(own []ownAddress) (warnings []string) {
	const most = 3
	var named []netip.Prefix
	for _, o := range own {
		prefix, line, listed := l.Match(o.addr)
		if !listed || slices.Contains(named, prefix) || !slices.ContainsFunc(l.by, func(r *acl.Rules) bool { return r.DeniesByPrefix(o.addr) }) {
			continue
		}
		if len(named) == most {
			return append(warnings, "covers still more of this node's own networks")
		}
		named = append(named, prefix)
		warnings = append(warnings, fmt.Sprintf("covers this node's own network: %s, on line %d, holds %s (%s), so clients there are refused; "+
			"remove the line, or allow a longer prefix", prefix, line, o.addr, o.use))
	}
	return warnings
}

type ownAddress struct {
	addr netip.Addr
	use  string
}

func ownAddresses(cfg *config.Config) []ownAddress {
	own := hostAddresses(cfg.Dataplane.Interfaces)
	for _, service := range cfg.Services {
		for _, listen := range service.Listen {
			if !listen.Addr.IsUnspecified() {
				own = append(own, ownAddress{listen.Addr, "service " + service.Name})
			}
		}
	}
	for _, addr := range cfg.Dataplane.SNAT {
		own = append(own, ownAddress{addr, "an SNAT address"})
	}
	for _, pool := range cfg.Pools {
		use := "a backend of pool " + pool.Name
		for _, backend := range pool.Backends {
			if backend.Addr.IsValid() {
				own = append(own, ownAddress{backend.Addr, use})
			}
		}
	}
	return own
}

// hostAddresses returns none if this host lacks one of the interfaces: the file is then another node's.
func hostAddresses(interfaces []string) (own []ownAddress) {
	for _, name := range interfaces {
		if _, err := net.InterfaceByName(name); err != nil {
			return nil
		}
	}
	networks, _ := net.InterfaceAddrs() // the file's own addresses are left to warn of
	var lone []ownAddress               // these come last, since a running fwd holds its VIPs so
	for _, network := range networks {
		prefix, _ := netip.ParsePrefix(network.String())
		switch found := (ownAddress{prefix.Addr(), "an address of this host"}); {
		case !found.addr.IsGlobalUnicast():
		case prefix.IsSingleIP():
			lone = append(lone, found)
		default:
			own = append(own, found)
		}
	}
	return append(own, lone...)
}
