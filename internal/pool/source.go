package pool

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/lookup"
)

// source is one entry of a pool's backends, from the file or from a command. It yields addresses:
// its own, those of a DNS name, or those of SRV records.
type source struct {
	config.Backend
	key string // its canonical spelling

	// These are for a DNS name.
	name    *dnsName
	records []heldRecord // the last good set, sorted
	problem string       // with the latest answer
}

type heldRecord struct {
	lookup.Record
	missingFor time.Duration // from the answers that succeeded
}

// entry is what a source says of one address.
type entry struct {
	config.Backend
	source      string // its key
	fromSRV     bool
	srvPriority int
}

func newSource(backend config.Backend) *source { return &source{Backend: backend, key: backend.Key()} }

func (s *source) query() lookup.Query { return lookup.Query{Name: s.Host, SRV: s.SRV} }

func (s *source) resolving() bool { return s.name != nil && !s.name.tried }

func (s *source) entryOf(r lookup.Record) entry {
	e := entry{Backend: s.Backend, source: s.key}
	e.Addr = r.Addr
	if s.SRV {
		// In an SRV record, weight 0 is the least share and no drain (RFC 2782).
		e.Host, e.Port, e.Weight, e.fromSRV, e.srvPriority = r.Host, r.Port, max(int(r.Weight), 1), true, int(r.Priority)
		e.Name = e.hostKey()
	}
	return e
}

func (e entry) addrPort() netip.AddrPort { return netip.AddrPortFrom(e.Addr, e.Port) }

// hostKey names the server, however its address changes.
func (e entry) hostKey() string {
	if e.fromSRV {
		return config.Backend{Host: e.Host, Port: e.Port}.Key()
	}
	return e.source
}

// names are what a command may call the address by.
func (e entry) names() []string { return slices.Compact([]string{e.source, e.hostKey()}) }

// eachEntry visits what p's sources yield. Literal addresses go first, because their settings win
// over those of a name that resolves to the same address.
func (p *pool) eachEntry(visit func(entry)) {
	for _, s := range p.sources {
		if s.Host == "" {
			visit(entry{Backend: s.Backend, source: s.key})
		}
	}
	for _, s := range p.sources {
		for _, r := range s.records {
			e := s.entryOf(r.Record)
			if edit := p.edits[addressKey(e.addrPort())]; edit.AddressOf == "" {
				visit(e)
			} else if !edit.Removed {
				e.Weight = edit.Weight(e.Weight)
				visit(e)
			}
		}
	}
}

// refusal says why the file could not list an address that DNS gives. The host's routes come and
// go, so as with the file, they count only against an address that is new.
func (p *pool) refusal(s *source, r lookup.Record) string {
	key := s.entryOf(r).addrPort()
	literal := config.Backend{Name: addressKey(key), Addr: key.Addr(), Port: key.Port()}
	refusal := p.config.Refusal(literal)
	if mem := p.byKey[key]; refusal == "" && p.hostRefusal != nil && (mem == nil || mem.removed) {
		return p.hostRefusal(p.config.Name, literal)
	}
	return refusal
}

// usable returns the records that p may have, and the reason against the first of the others.
func (p *pool) usable(s *source, all []lookup.Record) (records []lookup.Record, refusal string) {
	// A name server that blocks a name answers with loopback, which must not replace real backends.
	remote := slices.ContainsFunc(all, func(r lookup.Record) bool { return r.Addr.IsGlobalUnicast() }) ||
		slices.ContainsFunc(s.records, func(r heldRecord) bool { return r.Addr.IsGlobalUnicast() })
	for _, r := range all {
		switch why := p.refusal(s, r); {
		case why == "" && (r.Addr.IsGlobalUnicast() || !remote):
			records = append(records, r)
		case r.Addr.IsGlobalUnicast():
			refusal = cmp.Or(refusal, "an address is left out: "+why)
		}
	}
	if len(records) == 0 && refusal == "" && len(all) > 0 {
		refusal = fmt.Sprintf("the name has only addresses that no backend can have, such as %s", all[0].Addr)
	}
	return records, refusal
}

// takeAnswer updates a source with an answer that came so long after the previous one, and reports
// whether it now yields something else. An answer without a usable address changes nothing.
func (p *pool) takeAnswer(s *source, a lookup.Answer, elapsed time.Duration) (changed bool) {
	found, refusal := p.usable(s, a.Records)
	s.problem = cmp.Or(a.Problem, refusal)
	if len(found) == 0 {
		return false
	}
	next := make([]heldRecord, len(found))
	for i, r := range found {
		next[i].Record = r
	}
	for _, old := range s.records {
		if _, seen := slices.BinarySearchFunc(next[:len(found)], old, compareRecords); seen {
			continue
		}
		uncertain := a.Uncertain(old.Record)
		if !uncertain {
			old.missingFor += elapsed
		}
		if uncertain || old.missingFor < p.config.ResolveHold {
			next = append(next, old)
		}
	}
	slices.SortFunc(next, compareRecords)
	changed = !slices.EqualFunc(s.records, next, func(a, b heldRecord) bool { return a.Record == b.Record })
	s.records = next
	return changed
}

func compareRecords(a, b heldRecord) int {
	return cmp.Or(a.Addr.Compare(b.Addr), cmp.Compare(a.Port, b.Port))
}

// carryOver gives a new source the addresses that are known for it: those of its predecessor in
// the pool, or else the name's latest. The pool's rules may have changed.
func (p *pool) carryOver(s, previous *source) {
	name := s.name
	switch {
	case previous != nil && previous.query() == s.query():
		s.records = slices.DeleteFunc(slices.Clone(previous.records), func(r heldRecord) bool { return p.refusal(s, r.Record) != "" })
	case name != nil:
		p.takeAnswer(s, lookup.Answer{Records: name.lastFound}, 0)
	}
	if name != nil {
		_, refusal := p.usable(s, name.latest.Records)
		s.problem = cmp.Or(name.latest.Problem, refusal)
	}
}
