package acl

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// ipsets is what a listReader knows of the sets in the output of `ipset save`.
type ipsets struct {
	netmasks map[string]int // by set; each address of such a set stands for its network
	filled   [2]string      // the set that has given IPv4 entries, and the one for IPv6
}

func isIPSetCommand(line string) bool {
	return strings.HasPrefix(line, "add ") || strings.HasPrefix(line, "create ") || strings.HasPrefix(line, "flush ")
}

func (r *listReader) readIPSet() *LineError {
	r.split(' ')
	command := slices.DeleteFunc(r.fields, func(word string) bool { return word == "-exist" || word == "-!" || word == "" })
	switch {
	case command[0] == "flush" && r.list.Len() == 0:
		return nil
	case command[0] == "flush" || len(command) < 3:
		return r.refuseLine("is not a line that `ipset save` writes; restore the set, and save it again")
	case command[0] == "create":
		return r.createSet(command[1], command[2], command[3:])
	}
	set, entry, options := command[1], command[2], command[3:]
	if i := slices.Index(options, "comment"); i >= 0 {
		options = slices.Delete(options, i, min(i+2, len(options)))
	}
	if slices.Contains(options, "nomatch") {
		return r.refuseLine("is an exception to its set; move it to the opposite list, where the longer prefix wins")
	}
	s, err := parseSpan(entry)
	if err != nil {
		return r.refuse(entry, err)
	}
	filled := &r.ipsets.filled[min(1, strings.Count(entry, ":"))]
	if *filled != "" && *filled != set {
		return r.refuseLine("is of a second set, beside %q, and the two may have different uses; save one with `ipset save NAME`", *filled)
	}
	*filled = set
	if length, masked := r.ipsets.netmasks[set]; masked {
		if !s.bare || length > s.prefix.Bits() {
			return r.refuseLine("does not fit the netmask of its set; restore the set, and save it again")
		}
		s.prefix = netip.PrefixFrom(s.prefix.Addr(), length).Masked()
	}
	r.rows++
	return r.addSpan(s)
}

func (r *listReader) createSet(set, kind string, options []string) *LineError {
	if !slices.Contains([]string{"hash:ip", "hash:net", "bitmap:ip"}, kind) || slices.Contains(options, "bitmask") {
		return r.refuseLine("makes a set that matches more than an address's prefix; save one of type hash:ip, hash:net or bitmap:ip, without a bitmask")
	}
	if i := slices.Index(options, "netmask"); i >= 0 {
		length, err := strconv.Atoi(strings.Join(options[i+1:min(i+2, len(options))], ""))
		if err != nil || length < 1 {
			return r.refuseLine("has no length after netmask; write one such as 24")
		}
		if r.ipsets.netmasks == nil {
			r.ipsets.netmasks = map[string]int{}
		}
		r.ipsets.netmasks[set] = length
	}
	return nil
}
