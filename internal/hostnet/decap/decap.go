// Package decap decapsulates the balancer's tunnel packets on a backend, with a BPF
// program on the tc ingress hook. The filter holds references to the program and its
// rules, so they stay in place without a process or a BPF filesystem.
//
// The program is in decap.c, and filter.go attaches it.
package decap

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/cespare/xxhash/v2"
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"

	"example.com/fwd/internal/wire/packet"
)

//go:generate go tool bpf2go -target bpfel -cflags "-O2 -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu" decap decap.c

// Rule accepts the packets of one tunnel type from some balancers to one VIP.
type Rule struct {
	Tunnel    packet.Tunnel `json:"tunnel"`
	Port      uint16        `json:"port,omitzero"` // only for GUE
	Balancers netip.Prefix  `json:"balancers"`
	VIP       netip.Addr    `json:"vip"`
}

// exactBits is the length of the fields of a key that must match exactly. The
// balancer's prefix follows them.
const exactBits = 8 * (1 + 1 + 2 + 16)

func (r Rule) key() decapRule {
	key := decapRule{
		Bits:     uint32(exactBits + r.Balancers.Bits()),
		Tunnel:   uint8(r.Tunnel),
		Versions: version(r.Balancers.Addr())<<4 | version(r.VIP),
	}
	binary.BigEndian.PutUint16(key.Port[:], r.Port)
	copy(key.Vip[:], r.VIP.AsSlice())
	copy(key.Balancer[:], r.Balancers.Addr().AsSlice())
	return key
}

func version(addr netip.Addr) uint8 {
	if addr.Is4() {
		return 4
	}
	return 6
}

// load returns a program with its own copy of the rules.
func load(rules []Rule) (*ebpf.Program, error) {
	_ = rlimit.RemoveMemlock() // unnecessary since Linux 5.11; before that, loading reports the failure
	spec, err := loadDecap()
	if err != nil {
		return nil, fmt.Errorf("read the decapsulator: %w", err)
	}
	table := spec.Maps["rules"]
	table.MaxEntries = uint32(len(rules)) + 1 // older kernels refuse a duplicate in a full trie
	for _, rule := range rules {
		table.Contents = append(table.Contents, ebpf.MapKV{Key: rule.key(), Value: uint8(1)})
	}
	var objects decapObjects
	if err := spec.LoadAndAssign(&objects, nil); err != nil {
		return nil, fmt.Errorf("load the decapsulator (it needs Linux 5.8, and CAP_BPF): %w", err)
	}
	_ = objects.Rules.Close() // the program holds it
	return objects.Decap, nil
}

// filterName is a hash of the program and the set of rules, so the name alone shows
// whether an attached filter is up to date.
func filterName(rules []Rule) string {
	digests := map[uint64]bool{}
	for _, rule := range rules {
		digests[xxhash.Sum64(fmt.Append(nil, rule.key()))] = true
	}
	sum := xxhash.Sum64(_DecapBytes)
	for digest := range digests {
		sum += digest
	}
	return fmt.Sprintf("%s%016x", namePrefix, sum)
}
