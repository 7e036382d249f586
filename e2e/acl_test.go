package e2e

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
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

func (r *rig) expectCutOff(flow *backend.Flow) {
	r.t.Helper()
	if err := flow.Echo(); !errors.Is(err, syscall.ECONNRESET) {
		r.t.Fatalf("a connection of a refused client: %v, want a reset", err)
	}
}

func TestRulesAdmitByLongestPrefixAndByCountry(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{}, func(t *testing.T, r *rig) {
		stranger, friend, subnet := r.clientAt(30), r.clientAt(31), site.ClientNet[r.family].String()
		r.start()
		early, kept := r.openFrom(stranger, "tcp", r.echo()), r.openFrom(friend, "tcp", r.echo())

		var list strings.Builder
		for n := range 100_000 {
			fmt.Fprintf(&list, "11.%d.%d.%d\n", n>>16, n>>8&255, n&255)
		}
		r.config.More = site.Keys{"deny_file": acltest.File(t, list.String()+subnet), "allow": friend.Source.Addr().String(), "unlisted": "allow"}
		r.reload()
		r.expectCutOff(early)
		r.expectUnanswered(stranger, "tcp", "denied_prefix")
		r.expectAlive(kept, r.openFrom(friend, "udp", r.echo()))
		if got := r.status().Access.Prefixes; got != 100_002 {
			t.Errorf("the status shows %d prefixes", got)
		}

		r.config.More["deny_file"] = acltest.File(t, "10.0.0.0/8\nnonsense\n")
		r.check(r.fwd.WriteConfig(r.config))
		r.expectRefusedReload("line 2", "nonsense")
		r.expectUnanswered(stranger, "udp", "denied_prefix")

		r.config.More = site.Keys{"geoip_file": acltest.Countries(t, map[string]string{subnet: "DE"})}
		r.config.Services["udp-echo"]["deny_countries"] = "DE"
		r.config.Services["tcp-echo"]["allow"] = friend.Source.Addr().String()
		r.reload()
		r.expectUnanswered(friend, "udp", "denied_country")
		r.expectUnanswered(stranger, "tcp", "denied_unlisted")
		r.expectAlive(kept)
		_, err := stranger.Who(t.Context(), r.web())
		r.check(err)
	})
}

func TestABlockEndsFlowsInTheCacheToo(t *testing.T) {
	each(t, []site.Mode{site.NAT, site.DSR}, site.Options{Offload: true}, func(t *testing.T, r *rig) {
		bad, good := r.clientAt(30), r.clientAt(31)
		r.start()
		stream, datagrams, kept := r.openFrom(bad, "tcp", r.echo()), r.openFrom(bad, "udp", r.echo()), r.openFrom(good, "udp", r.echo())
		r.intoCache(stream, datagrams, kept)

		expectText(t, r.tell("block", bad.Source.Addr().String(), "--for", "1h"), "is blocked until", "left")
		_, err := datagrams.Conn.Write([]byte("too late"))
		r.check(err)
		r.awaitStatus("one flow and a drop", func(s admin.Status) bool { return s.Flows.Tracked == 1 && s.Drops["blocked"] > 0 })
		r.expectCutOff(stream)
		r.expectAlive(kept)

		r.tell("unblock", bad.Source.Addr().String())
		r.expectAlive(r.openFrom(bad, "tcp", r.echo()))
	})
}

func TestBlocksOutliveTheProcessAndRunOut(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.NAT}, site.IPv4)
	client, subnet := r.clientAt(30), site.ClientNet[r.family].String()
	r.start()
	r.tell("block", subnet, "--for", "1h")
	r.upgrade()
	r.expectUnanswered(client, "tcp", "blocked")
	r.kill()
	r.start()
	r.expectUnanswered(client, "tcp", "blocked")
	expectText(t, r.tell("blocks"), subnet, "left")
	expectText(t, r.tell("status"), "blocks 1")

	for command, want := range map[string]int{"block 10.0.0.1/8": 2, "block 10.0.0.1 --for 0": 2, "block 10.0.0.1 --for 1": 2, "block": 2, "unblock 10.0.0.1": 1} {
		if _, err := r.fwd.Command(t.Context(), strings.Fields(command)...); exitCode(t, err) != want {
			t.Errorf("fwd %s: %v, want exit %d", command, err, want)
		}
	}

	r.tell("block", subnet, "--for", "300ms")
	labtest.Eventually(t, r.probe)
	if listed := r.tell("blocks", "--json"); strings.TrimSpace(listed) != "[]" {
		t.Errorf("still listed: %s", listed)
	}
}

// One address passes between names and between the tiers. Each configuration denies
// the stranger in one of several ways, and the stranger never stops trying.
func TestADeniedClientGetsNothingThroughRandomReloads(t *testing.T) {
	each(t, []site.Mode{site.FullNAT}, site.Options{}, func(t *testing.T, r *rig) {
		stranger, front := r.clientAt(30), r.at(r.OnLinkVIP, backend.OtherHTTPPort)
		stranger.Timeout = 20 * time.Millisecond
		random, standard := rand.New(rand.NewPCG(1, uint64(r.family))), r.config.Services
		r.pool()["drain_timeout"] = "0s" // a packet service holds its port until it has drained
		for n := range 50 {              // they widen the time between a reload's steps
			r.config.Pools[fmt.Sprint("spare", n)] = site.Keys{"backends": r.pool()["backends"]}
		}
		draw := func() {
			service := site.Keys{"listen": front.String(), "pool": site.Pool, "mode": []string{"http", "http", "fullnat"}[random.IntN(3)]}
			r.config.Services, r.config.More = maps.Clone(standard), nil
			r.config.Services[fmt.Sprint("front", random.IntN(3))] = service
			switch random.IntN(3) {
			case 0:
				service["deny"] = stranger.Source.Addr().String()
			case 1:
				service["allow"] = r.Client.Addrs[r.family].String()
			default:
				r.config.More = site.Keys{"deny": stranger.Source.Addr().String()}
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
					if _, err := stranger.Who(reloading, front); err == nil {
						t.Error("the denied client got the page")
						return
					}
				}
			})
		}
		friend := backend.Client{Host: r.Client.Host, Source: r.at(r.Client.Addrs, 0)}
		for range 20 {
			draw()
			r.reload()
			labtest.Eventually(t, func() error {
				_, err := friend.Who(t.Context(), front)
				return err
			})
		}
	})
}
