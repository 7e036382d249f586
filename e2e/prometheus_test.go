package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// startPrometheus runs the shipped rules without their delays. It returns a function that lists
// the critical alerts that fire.
func (r *rig) startPrometheus(target string) (critical func() ([]string, error)) {
	labtest.RequireProgram(r.t, "prometheus")
	dir := r.t.TempDir()
	rules, err := os.ReadFile("../packaging/prometheus/alerts.yml")
	r.check(err)
	r.check(os.WriteFile(filepath.Join(dir, "rules.yml"), regexp.MustCompile(`(?m)^ +for: .*\n`).ReplaceAll(rules, nil), 0o600))
	settings := fmt.Sprintf("global: {scrape_interval: 500ms, evaluation_interval: 500ms}\nrule_files: [rules.yml]\nscrape_configs: [{job_name: fwd, static_configs: [{targets: [%q]}]}]", target)
	r.check(os.WriteFile(filepath.Join(dir, "prometheus.yml"), []byte(settings), 0o600))
	server, err := r.Balancer.Start(exec.Command("prometheus", "--config.file", filepath.Join(dir, "prometheus.yml"), "--storage.tsdb.path", dir, "--web.listen-address", "127.0.0.1:9090"))
	r.check(err)
	logOnFailure(r.t, "prometheus", server)
	r.t.Cleanup(func() { _ = server.Kill() }) // before its folder goes
	return func() (names []string, err error) {
		body, err := fetch(r.t.Context(), transportOn(r.Balancer.Host), "http://127.0.0.1:9090/api/v1/alerts")
		if err != nil {
			return nil, err
		}
		var answer struct {
			Data struct {
				Alerts []struct{ Labels map[string]string }
			}
		}
		err = json.Unmarshal([]byte(body), &answer)
		for _, alert := range answer.Data.Alerts {
			if l := alert.Labels; l["severity"] == "critical" {
				names = append(names, fmt.Sprint(l["alertname"], " ", l["service"], " ", l["family"]))
			}
		}
		return names, err
	}
}

func TestPrometheusCallsOutagesCriticalAndNothingPlanned(t *testing.T) {
	withoutOffload(t)
	const monitor = "127.0.0.1:9100"
	r := newPoolRig(t, site.DSR, site.IPv4, 2)
	r.config = r.Config(site.Families...)
	r.config.Services = map[string]site.Keys{"http": r.config.Services["http"], "tcp-echo": r.Service("tcp", r.echo().Port(), site.IPv4)}
	r.config.Services["closed"] = site.Keys{"listen": "127.0.0.1:8080", "mode": "http", "routes": []site.Keys{{"respond": site.Keys{"status": 503}}}}
	r.pool()["backends"] = []site.Keys{{"address": r.backendName(r.Backends[0]), "max_connections": 1}, {"address": r.Backends[1].Addrs[site.IPv6].String()}}
	r.pool()["health"] = healthzCheck()
	r.writeMonitored(monitor)
	r.check(r.fwd.Start(t.Context()))
	critical := r.startPrometheus(monitor)
	r.open("tcp", r.echo())
	r.Backends[1].Server.SetHealthy(false)
	await := func(want ...string) {
		t.Helper()
		labtest.Eventually(t, func() error {
			r.tryHandshakes(1)
			_, _ = fetch(t.Context(), transportOn(r.Balancer.Host), "http://127.0.0.1:8080/")
			got, err := critical()
			slices.Sort(got)
			if err == nil && !slices.Equal(got, want) {
				return fmt.Errorf("the critical alerts are %q, want %q", got, want)
			}
			return err
		})
	}
	await("FwdRefusingFlows  ", "FwdServiceFailing http ipv4", "FwdServiceHasNoBackend http ipv6")
	r.command("drain", "--node") // no other node takes over, so the outages are still outages
	labtest.Eventually(t, func() error {
		body, err := fetch(t.Context(), transportOn(r.Balancer.Host), "http://127.0.0.1:9090/api/v1/query?query=min_over_time(fwd_node_drained%5B2s%5D)")
		if err == nil && !strings.Contains(body, `,"1"]`) {
			return errors.New(body)
		}
		return err
	})
	await("FwdRefusingFlows  ", "FwdServiceFailing http ipv4", "FwdServiceHasNoBackend http ipv6")
}
