package acl

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/gaissmai/bart"
)

// ParsePrefix reads a prefix, or an address that stands for itself. Its error
// reads "cause; remedy", to follow the quoted text.
func ParsePrefix(text string) (netip.Prefix, error) {
	host, _, hasLength := strings.Cut(text, "/")
	addr, err := netip.ParseAddr(host)
	switch {
	case err != nil:
		return netip.Prefix{}, errors.New("is not an address or a prefix; write one such as 203.0.113.7, 203.0.113.0/24 or 2001:db8::/32")
	case addr.Zone() != "":
		return netip.Prefix{}, errors.New("has a zone; remove the % and what follows it")
	case addr.Is4In6():
		return netip.Prefix{}, fmt.Errorf("is an IPv4-mapped address; write it as %s", addr.Unmap())
	case !hasLength:
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return netip.Prefix{}, fmt.Errorf("has no valid length after the slash; write a number from 0 to %d", addr.BitLen())
	}
	if network := prefix.Masked(); network != prefix {
		return netip.Prefix{}, fmt.Errorf("has bits set beyond its length; write %s for the network, or %s for the one address", network, addr)
	}
	return prefix, nil
}

// PrefixSize is about the bytes that a scattered prefix takes in a List or a GeoIP. Neighbours take less.
const PrefixSize = 100

// MaxPrefixes is the most that all lists together may have.
const MaxPrefixes = 2_000_000

// List is prefixes from one file. Once rules hold it, it must not change.
type List struct {
	file    string
	ownFile bool // the file is a list file, and not the configuration
	entries bart.Table[entry]
	longest [2]uint8 // of the IPv4 prefixes, and of the IPv6 ones
}

// File returns the path of a list file, or "" for a list that stands in the configuration.
func (l *List) File() string {
	if !l.ownFile {
		return ""
	}
	return l.file
}

func (l *List) longestOf(family netip.Addr) *uint8 { return &l.longest[family.BitLen()/128] }

type entry struct {
	line uint32
	bits uint8
}

// NewList returns an empty list, whose lines are those of the file.
func NewList(file string) *List { return &List{file: file} }

// Add puts in a prefix.
func (l *List) Add(prefix netip.Prefix, line int) {
	l.entries.Insert(prefix, entry{uint32(line), uint8(prefix.Bits())})
	longest := l.longestOf(prefix.Addr())
	*longest = max(*longest, uint8(prefix.Bits()))
}

// Len counts the distinct prefixes.
func (l *List) Len() int { return l.entries.Size() }

// Has reports whether the list has exactly this prefix.
func (l *List) Has(prefix netip.Prefix) bool {
	_, ok := l.entries.Get(prefix)
	return ok
}

// Match returns the longest prefix that holds an address, and its line.
func (l *List) Match(addr netip.Addr) (prefix netip.Prefix, line int, ok bool) {
	e, ok := l.entries.Lookup(addr)
	return netip.PrefixFrom(addr, int(e.bits)).Masked(), int(e.line), ok
}

// Covers reports whether each prefix of inner lies within one of l's.
func (l *List) Covers(inner *List) bool {
	for prefix := range inner.entries.All() {
		if _, ok := l.entries.LookupPrefix(prefix); !ok {
			return false
		}
	}
	return true
}

// Missing returns, sorted, the prefixes that are in lists but not in others.
func Missing(lists, others []*List) (missing []netip.Prefix) {
	for _, list := range lists {
		for prefix := range list.entries.All() {
			if !slices.ContainsFunc(others, func(other *List) bool { return other.Has(prefix) }) {
				missing = append(missing, prefix)
			}
		}
	}
	slices.SortFunc(missing, netip.Prefix.Compare)
	return slices.Compact(missing)
}
