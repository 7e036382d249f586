package e2e

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/policy/acl/acltest"
)

func (r *rig) expectResetOnSend(flow *backend.Flow) {
	r.t.Helper()
	if err := flow.Echo(); !errors.Is(err, syscall.ECONNRESET) {
		r.t.Fatalf("a connection of a refused client: %v, want a reset", err)
	}
}

func TestACLMatchesLongestPrefixAndCountry(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{}, func(t *testing.T, r *rig) {
		denied, allowed, subnet := r.clientAt(30), r.clientAt(31), site.ClientNet[r.family].String()
		r.start()
		early, kept := r.openFrom(denied, "tcp", r.echo()), r.openFrom(allowed, "tcp", r.echo())

		var list strings.Builder
		for n := range 100_000 {
			fmt.Fprintf(&list, "11.%d.%d.%d\n", n>>16, n>>8&255, n&255)
		}
		r.config.Extra = site.Keys{"deny_file": acltest.File(t, list.String()+subnet), "allow": allowed.Source.Addr().String(), "unlisted": "allow"}
		r.reload()
		r.expectResetOnSend(early)
		r.expectUnanswered(denied, "tcp", "denied_prefix")
		r.expectAlive(kept, r.openFrom(allowed, "udp", r.echo()))
		if got := r.status().Access.Prefixes; got != 100_002 {
			t.Errorf("the status shows %d prefixes", got)
		}

		r.config.Extra["deny_file"] = acltest.File(t, "10.0.0.0/8\nnonsense\n")
		r.check(r.fwd.WriteConfig(r.config))
		r.expectReloadFails("line 2", "nonsense")
		r.expectUnanswered(denied, "udp", "denied_prefix")

		r.config.Extra = site.Keys{"geoip_file": acltest.Countries(t, map[string]string{subnet: "DE"})}
		r.config.Services["udp-echo"]["deny_countries"] = "DE"
		r.config.Services["tcp-echo"]["allow"] = allowed.Source.Addr().String()
		r.reload()
		r.expectUnanswered(allowed, "udp", "denied_country")
		r.expectUnanswered(denied, "tcp", "denied_unlisted")
		r.expectAlive(kept)
		_, err := denied.Identify(t.Context(), r.web())
		r.check(err)
	})
}

func TestListFilesAreReadWholeAndReviewed(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{}, func(t *testing.T, r *rig) {
		first, last, beyond := r.clientAt(30), r.clientAt(33), r.clientAt(34)
		file := r.instancePath("deny.csv")
		write := func(format string, args ...any) {
			r.check(os.WriteFile(file, fmt.Appendf(nil, format, args...), 0o600))
		}
		listsOf := func(args ...string) string {
			return fmt.Sprint(fromJSON[admin.ReloadResult](t, r.command(append(args, "--json")...)).Lists)
		}
		check, dryRun := []string{"check", "-c", r.fwd.ConfigFile}, []string{"reload", "--dry-run"}
		write("")
		r.config.Extra = site.Keys{"deny_file": file}
		r.start()
		labtest.Eventually(t, func() error {
			if !strings.Contains(r.fwd.Output(), "is empty, so it denies nobody") {
				return errors.New("the start logged no warning")
			}
			return nil
		})
		early := r.openFrom(last, "tcp", r.echo())

		write("%s;%s;Example\n", first.Source.Addr(), last.Source.Addr())
		for _, args := range [][]string{check, dryRun, {"reload"}} {
			expectText(t, r.command(args...), "deny_file "+file+": 2 prefixes\n")
			if got := listsOf(args...); got != "[{deny_file "+file+" 2 []}]" {
				t.Errorf("%s gave %s", args, got)
			}
		}
		r.expectResetOnSend(early)
		r.expectAlive(r.openFrom(beyond, "tcp", r.echo()))

		write("%s,%s\n", first.Source.Addr(), beyond.Source.Addr())
		r.expectReloadFails("line 1", "could be a range")
		r.expectUnanswered(first, "udp", "denied_prefix")

		write("# the download failed\n")
		expectText(t, r.command(check...), "warning: deny_file "+file+" is empty")
		expectText(t, listsOf(dryRun...), "has become empty (it had 2)")
		expectText(t, r.command("reload"), "warning: deny_file "+file+" has become empty (it had 2)")

		write("# bogons\n%s\n", site.ServerNet[r.family])
		for _, args := range [][]string{check, {"reload"}} {
			expectText(t, r.command(args...), fmt.Sprintf("own network: %s, on line 2, holds %s (an address of this host)", site.ServerNet[r.family], r.Balancer.Addrs[r.family]))
		}
	})
}

func TestBlockEndsCachedFlows(t *testing.T) {
	each(t, []site.Mode{site.NAT, site.DSR}, site.Options{Offload: true}, func(t *testing.T, r *rig) {
		bad, good := r.clientAt(30), r.clientAt(31)
		r.start()
		stream, datagrams, kept := r.openFrom(bad, "tcp", r.echo()), r.openFrom(bad, "udp", r.echo()), r.openFrom(good, "udp", r.echo())
		r.awaitAllCached(stream, datagrams, kept)

		expectText(t, r.command("block", bad.Source.Addr().String(), "--for", "1h"), "is blocked until", "left")
		_, err := datagrams.Conn.Write([]byte("too late"))
		r.check(err)
		r.awaitStatus("one flow and a drop", func(s admin.Status) bool { return s.Flows.Tracked == 1 && s.Drops["blocked"] > 0 })
		r.expectResetOnSend(stream)
		r.expectAlive(kept)

		r.command("unblock", bad.Source.Addr().String())
		r.expectAlive(r.openFrom(bad, "tcp", r.echo()))
	})
}

func TestBlocksSurviveRestartsAndExpire(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.NAT}, site.IPv4)
	client, subnet := r.clientAt(30), site.ClientNet[r.family].String()
	r.start()
	r.command("block", subnet, "--for", "1h")
	r.upgrade()
	r.expectUnanswered(client, "tcp", "blocked")
	r.kill()
	r.start()
	r.expectUnanswered(client, "tcp", "blocked")
	expectText(t, r.command("blocks"), subnet, "left")
	expectText(t, r.command("status"), "blocks 1")

	for command, want := range map[string]int{"block 10.0.0.1/8": 2, "block 10.0.0.1 --for 0": 2, "block 10.0.0.1 --for 1": 2, "block": 2, "unblock 10.0.0.1": 1} {
		if _, err := r.fwd.Command(t.Context(), strings.Fields(command)...); exitCode(t, err) != want {
			t.Errorf("fwd %s: %v, want exit %d", command, err, want)
		}
	}

	r.command("block", subnet, "--for", "300ms")
	labtest.Eventually(t, r.tryUDPEcho)
	if listed := r.command("blocks", "--json"); strings.TrimSpace(listed) != "[]" {
		t.Errorf("still listed: %s", listed)
	}
}

// Reloads move one address between services and between the tiers. Every
// configuration denies one client, in one of several ways, and that client never
// stops trying.
func TestDeniedClientStaysDeniedAcrossRandomReloads(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{}, func(t *testing.T, r *rig) {
		denied, front := r.clientAt(30), r.at(r.OnLinkVIP, backend.OtherHTTPPort)
		denied.Timeout = 20 * time.Millisecond
		random, standard := rand.New(rand.NewPCG(1, uint64(r.family))), r.config.Services
		r.pool()["drain_timeout"] = "0s" // a packet service holds its port until it has drained
		for n := range 50 {              // more pools lengthen the time between a reload's steps
			r.config.Pools[fmt.Sprint("spare", n)] = site.Keys{"backends": r.pool()["backends"]}
		}
		draw := func() {
			service := site.Keys{"listen": front.String(), "pool": site.Pool, "mode": []string{"http", "http", "fullnat"}[random.IntN(3)]}
			r.config.Services, r.config.Extra = maps.Clone(standard), nil
			r.config.Services[fmt.Sprint("front", random.IntN(3))] = service
			switch random.IntN(3) {
			case 0:
				service["deny"] = denied.Source.Addr().String()
			case 1:
				service["allow"] = r.Client.Addrs[r.family].String()
			default:
				r.config.Extra = site.Keys{"deny": denied.Source.Addr().String()}
			}
		}
		draw()
		r.start()
		reloading, done := context.WithCancel(t.Context())
		var trying sync.WaitGroup
		defer trying.Wait()
		defer done()
		for range 2 {
			trying.Go(func() {
				for reloading.Err() == nil {
					if _, err := denied.Identify(reloading, front); err == nil {
						t.Error("the denied client got the page")
						return
					}
				}
			})
		}
		allowed := backend.Client{Host: r.Client.Host, Source: r.at(r.Client.Addrs, 0)}
		for range 20 {
			draw()
			r.reload()
			labtest.Eventually(t, func() error {
				_, err := allowed.Identify(t.Context(), front)
				return err
			})
		}
	})
}
