package e2e

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestHundredReloadsBreakNothing(t *testing.T) {
	eachMode(t, func(_ *testing.T, r *rig) {
		const reloads = 100
		r.start()
		streams, datagrams := r.openMany("tcp", 20), r.openMany("udp", 5)
		download, err := r.client.StartDownload(r.boundedContext(), r.web(), 1, (reloads/5+12)*megabyte)
		r.check(err)
		descriptors := r.openDescriptors()

		stop := r.repeat(echoInTurn(streams), echoInTurn(datagrams), r.requestOnce)
		for i := range reloads {
			r.changeSomething(i)
			if i%2 == 0 {
				r.reload()
			} else {
				r.check(r.fwd.WriteConfig(r.config))
				r.check(r.fwd.Signal(syscall.SIGHUP))
				r.awaitStatus("the reload", func(s admin.Status) bool { return s.Config.Reloads == uint64(i+1) })
			}
			r.check(download.Advance(megabyte / 5))
		}
		stop()

		r.check(download.Finish())
		r.expectAlive(streams...)
		r.expectNoDrops()
		r.awaitDescriptors(descriptors)
	})
}

// changeSomething leaves out a backend, reweighs the others, and adds or removes a service.
func (r *rig) changeSomething(round int) {
	var backends []site.Keys
	for i, name := range site.Addresses(r.Backends, r.family) {
		if i != round%(len(r.Backends)+1) {
			backends = append(backends, site.Keys{"address": name, "weight": 1 + (round+i)%5})
		}
	}
	r.pool()["backends"] = backends
	delete(r.config.Services, "extra")
	if round%3 == 0 {
		r.config.Services["extra"] = r.Service("tcp", backend.OtherHTTPPort, r.family)
	}
}

func TestRemovedBackendKeepsItsFlows(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig) {
		r.start()
		flows := r.openMany("tcp", 30)
		removed := r.Backend(flows[0].Name)
		name := removed.Addrs[r.family].String()
		r.pool()["backends"] = slices.DeleteFunc(site.Addresses(r.Backends, r.family), func(other string) bool { return other == name })
		r.reload()

		if counts := r.countByBackend(100); counts[removed.Name] > 0 {
			t.Errorf("%s left the file, yet new connections went to %v", removed.Name, counts)
		}
		r.expectAlive(flows...)
		shown, err := site.FindBackend(r.status(), site.Pool, name)
		r.check(err)
		if shown.State != "draining" || shown.DrainReason != "removed" || shown.OpenFlows == 0 {
			t.Errorf("the status shows %+v", shown)
		}
	})
}

func TestRemovedServiceKeepsItsFlows(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig) {
		// Alone on its VIP and its pool, so that they leave the file too.
		vip := r.at(r.OnLinkVIP, backend.EchoPort)
		r.config.Pools["old"] = site.Keys{"backends": site.Addresses(r.Backends[:1], r.family)}
		r.pool()["backends"] = site.Addresses(r.Backends[1:], r.family)
		r.config.Services = map[string]site.Keys{
			"old":  {"listen": vip.String(), "mode": string(r.Mode), "pool": "old"},
			"http": {"listen": r.web().String(), "mode": string(r.Mode), "pool": site.Pool},
		}
		r.start()
		flow := r.open("tcp", vip)
		delete(r.config.Services, "old")
		delete(r.config.Pools, "old")
		r.reload()

		r.flushOnLinkVIPNeighbour()
		r.expectAlive(flow)
		if service := r.serviceStatus("old"); !service.Removed || service.TrackedFlows != 1 {
			t.Errorf("the status shows %+v", service)
		}
		if late, err := r.shortTimeoutClient().Open(t.Context(), "tcp", vip); err == nil {
			late.Close()
			t.Errorf("the removed service took a new connection: %s", late.Identity)
		}
	})
}

func TestAddedServiceAndBackendTakeTraffic(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig) {
		r.config.Services = map[string]site.Keys{"tcp-echo": {"listen": r.echo().String(), "mode": string(r.Mode), "pool": site.Pool}}
		r.start()
		flows := r.openMany("tcp", 30)
		added, err := r.AddBackend()
		r.check(err)
		r.config = r.Config(r.family)
		r.reload()

		r.identify(r.at(r.OnLinkVIP, backend.HTTPPort))
		if counts := r.countByBackend(100); counts[added.Name] == 0 {
			t.Errorf("the new %s got nothing: %v", added.Name, counts)
		}
		r.expectAlive(flows...)
		r.expectNoDrops()
	})
}

func TestBadFileChangesNothing(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT}, site.IPv4)
	r.start()
	flows := r.openMany("tcp", 10)
	before := r.status()
	good, err := r.fwd.Render(r.config)
	r.check(err)
	upTo := func(text string) []byte { return good[:bytes.LastIndex(good, []byte(text))] }

	for i, bad := range []struct {
		name, cause string
		text        []byte
	}{
		{"empty", "empty", nil},
		{"misspelt", `did you mean "backends"`, bytes.Replace(good, []byte("backends"), []byte("backend"), 1)},
		{"not YAML", r.fwd.ConfigFile + ":", append(slices.Clone(good), "]: [\n"...)},
		{"cut before the services", "services", upTo("services:")},
		{"cut within a service", "pool", upTo("pool:")},
		{"cut within an address", "192.0.2", upTo(".10:7")},
		{"zeros after a crash", r.fwd.ConfigFile, append(slices.Clone(upTo("udp-echo:")), make([]byte, 512)...)},
	} {
		logged := len(r.fwd.Output())
		r.check(r.fwd.WriteFile(bad.text))
		r.check(r.fwd.Signal(syscall.SIGHUP))
		after := r.awaitStatus("that it refused a file: "+bad.name, func(s admin.Status) bool { return s.Config.Refused == uint64(i+1) })
		expectText(t, after.Config.LastError, bad.cause)
		labtest.Eventually(t, func() error {
			// The log may escape quotes.
			if log := strings.ReplaceAll(r.fwd.Output()[logged:], `\"`, `"`); !strings.Contains(log, bad.cause) {
				return fmt.Errorf("%s: no %q in the log: %s", bad.name, bad.cause, log)
			}
			return nil
		})
		if !after.Config.AppliedAt.Equal(before.Config.AppliedAt) || !reflect.DeepEqual(listeners(after), listeners(before)) {
			t.Fatalf("%s: the configuration changed to %+v", bad.name, after)
		}
		r.expectAlive(flows...)
		r.identify(r.web())
	}

	r.reload()
	if state := r.status().Config; state.LastError != "" || state.Reloads != 1 {
		t.Errorf("after a good file: %+v", state)
	}
}

func listeners(status admin.Status) map[string][]string {
	byService := map[string][]string{}
	for _, service := range status.Services {
		if !service.Removed {
			byService[service.Name] = service.Listen
		}
	}
	return byService
}

func TestKeyThatNeedsARestartIsNamed(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.DSR}, site.IPv4)
	r.start()
	for key, value := range (site.Keys{"max_flows": 5000, "xdp_mode": "generic", "busy_poll": true, "cpus": []int{0}}) {
		r.config = r.Config(r.family)
		r.config.Dataplane[key] = value
		delete(r.config.Services, "http") // must not be applied either
		r.expectReloadFails("dataplane."+key, "restart")
		r.identify(r.web())
	}
}

func TestUnusableDSRBackendIsRefused(t *testing.T) {
	each(t, []site.Mode{site.DSR}, site.Options{}, func(t *testing.T, r *rig) {
		for backendName, cause := range map[string]string{
			r.Client.Addrs[r.family].String():                         "link",
			r.at(r.Backends[0].Addrs, backend.OtherHTTPPort).String(): "port",
		} {
			unusable := r.Config(r.family)
			unusable.Pools[site.Pool]["backends"] = []string{backendName}
			r.config = unusable
			expectText(t, r.expectStartFails(), backendName, "dsr", cause)

			r.config = r.Config(r.family)
			r.start()
			r.config = unusable
			r.expectReloadFails(backendName, "dsr", cause)
			r.identify(r.web())
			r.check(r.fwd.Stop())
		}
	})
}
