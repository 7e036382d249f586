// Package lookup finds the addresses that a backend's DNS name or SRV records stand for. Package
// pool decides what becomes of them.
package lookup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	maxAtOnce = 128              // names being looked up
	timeout   = 10 * time.Second // for one name
)

// Query is what to look up.
type Query struct {
	Name string
	SRV  bool
}

// Record is one address that a query yields.
type Record struct {
	Addr netip.Addr
	// Host is the full name that has the address, without the final dot.
	Host string
	// These come from an SRV record.
	Port, Priority, Weight uint16
}

// Answer is the result of a query. Its records are Sorted.
type Answer struct {
	Records []Record
	Problem string
	unknown map[hostFamily]bool
}

type hostFamily struct {
	host string
	is4  bool
}

// Uncertain reports whether an earlier record may be missing only because a part of the lookup failed.
func (a Answer) Uncertain(r Record) bool { return a.unknown[hostFamily{r.Host, r.Addr.Is4()}] }

// Resolver uses /etc/hosts, and then the name servers and search list of /etc/resolv.conf. It is
// safe for concurrent use.
type Resolver struct {
	servers, hostsFile *net.Resolver
	resolvConf         string
	slots              chan struct{}
}

// Dial opens a connection to a name server.
type Dial func(ctx context.Context, network, address string) (net.Conn, error)

// New returns the host's resolver.
func New() *Resolver { return NewWith(nil, "/etc/resolv.conf") }

// NewWith returns one that reaches its servers by dial, and takes its search list from a file.
func NewWith(dial Dial, resolvConf string) *Resolver {
	noServer := func(context.Context, string, string) (net.Conn, error) { return nil, errors.ErrUnsupported }
	return &Resolver{
		servers: &net.Resolver{PreferGo: true, StrictErrors: true, Dial: dial}, hostsFile: &net.Resolver{PreferGo: true, Dial: noServer},
		resolvConf: resolvConf, slots: make(chan struct{}, maxAtOnce),
	}
}

// Resolve runs a query. A truncated answer is asked for again over TCP.
func (r *Resolver) Resolve(ctx context.Context, q Query) (a Answer) {
	if q.SRV {
		a = r.service(ctx, q.Name)
	} else {
		a = r.host(ctx, q.Name)
	}
	a.Records = Sorted(a.Records)
	return a
}

// Sorted orders records by address and port. Of those that repeat, it keeps the most preferred.
func Sorted(records []Record) []Record {
	records = slices.Clone(records)
	slices.SortFunc(records, func(x, y Record) int {
		return cmp.Or(x.Addr.Compare(y.Addr), cmp.Compare(x.Port, y.Port), cmp.Compare(x.Priority, y.Priority), cmp.Compare(y.Weight, x.Weight), cmp.Compare(x.Host, y.Host))
	})
	return slices.CompactFunc(records, func(x, y Record) bool { return x.Addr == y.Addr && x.Port == y.Port })
}

// takeTurn waits until a name may be looked up. The returned function ends the turn.
func (r *Resolver) takeTurn(ctx context.Context) (context.Context, func()) {
	select {
	case r.slots <- struct{}{}:
	case <-ctx.Done():
		return ctx, func() {}
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	return ctx, func() { cancel(); <-r.slots }
}

func (r *Resolver) service(ctx context.Context, name string) Answer {
	turn, done := r.takeTurn(ctx)
	_, targets, err := r.servers.LookupSRV(turn, "", "", name)
	done()
	// By RFC 2782, the target "." says that there is no such service.
	targets = slices.DeleteFunc(targets, func(t *net.SRV) bool { return t.Target == "." })
	all := Answer{unknown: map[hostFamily]bool{}}
	if failed := failure(err); failed != nil {
		all.Problem = "SRV lookup: " + failed.Err
	} else if len(targets) == 0 {
		all.Problem = "the name has no SRV record"
	}
	slices.SortFunc(targets, func(a, b *net.SRV) int { return cmp.Compare(a.Target, b.Target) })
	for i, a := range concurrent.Map(targets, func(t *net.SRV) Answer { return r.host(ctx, t.Target) }) {
		t := targets[i]
		host := plain(t.Target)
		for _, record := range a.Records {
			all.Records = append(all.Records, Record{record.Addr, host, t.Port, t.Priority, t.Weight})
		}
		for _, is4 := range []bool{true, false} {
			all.unknown[hostFamily{host, is4}] = len(a.Records) == 0 || a.unknown[hostFamily{host, is4}]
		}
		if all.Problem == "" && a.Problem != "" {
			all.Problem = fmt.Sprintf("target %s: %s", host, a.Problem)
		}
	}
	return all
}

// host walks the search list itself. Go's resolver either walks it for each family apart, and may
// then find two hosts, or drops both families when one fails.
func (r *Resolver) host(ctx context.Context, name string) Answer {
	ctx, done := r.takeTurn(ctx)
	defer done()
	if addrs, err := r.hostsFile.LookupNetIP(ctx, "ip", name); err == nil {
		return Answer{Records: recordsOf(name, addrs)}
	}
	var problem string
	for _, full := range r.searchList(name) {
		a, transient := r.exactHost(ctx, full)
		if len(a.Records) > 0 || transient {
			return a
		}
		problem = cmp.Or(problem, a.Problem)
	}
	return Answer{Problem: cmp.Or(problem, "the name has no address")}
}

func (r *Resolver) searchList(name string) []string {
	conf, err := dns.ClientConfigFromFile(r.resolvConf)
	if err != nil {
		conf = &dns.ClientConfig{Ndots: 1}
	}
	if own, _ := os.Hostname(); len(conf.Search) == 0 && strings.Contains(own, ".") { // as resolv.conf(5) has it
		_, domain, _ := strings.Cut(own, ".")
		conf.Search = []string{domain}
	}
	return conf.NameList(name)
}

// exactHost looks up the families apart, so that one's failure does not hide the other's answer.
// After a transient failure the name may well exist, so the search must not go on to another.
func (r *Resolver) exactHost(ctx context.Context, full string) (a Answer, transient bool) {
	type result struct {
		addrs []netip.Addr
		err   error
	}
	a.unknown = map[hostFamily]bool{}
	for f, got := range concurrent.Map([]string{"ip4", "ip6"}, func(network string) result {
		addrs, err := r.servers.LookupNetIP(ctx, network, full)
		return result{addrs, err}
	}) {
		a.Records = append(a.Records, recordsOf(full, got.addrs)...)
		if failed := failure(got.err); failed != nil {
			a.Problem = fmt.Sprintf("%s lookup: %s", [...]string{"A", "AAAA"}[f], failed.Err)
			a.unknown[hostFamily{plain(full), f == 0}] = true
			a.unknown[hostFamily{"", f == 0}] = true // for records whose host an earlier process knew
			transient = transient || failed.Temporary()
		}
	}
	return a, transient
}

// failure returns nil for an empty answer, which is none.
func failure(err error) *net.DNSError {
	if failed, ok := errors.AsType[*net.DNSError](err); ok && !failed.IsNotFound {
		return failed
	}
	return nil
}

func recordsOf(host string, addrs []netip.Addr) (records []Record) {
	for _, addr := range addrs {
		records = append(records, Record{Addr: addr.Unmap(), Host: plain(host)})
	}
	return records
}

func plain(host string) string { return strings.ToLower(strings.TrimSuffix(host, ".")) }
