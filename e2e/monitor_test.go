package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// monitorAddress is on the loopback of the balancer's own namespace.
const monitorAddress = "127.0.0.1:9470"

// writeMonitored writes r.config with admin.listen.
func (r *rig) writeMonitored(listen string) {
	r.t.Helper()
	text, err := r.fwd.Render(r.config)
	r.check(err)
	r.check(r.fwd.WriteFile([]byte(strings.Replace(string(text), "admin:\n", fmt.Sprintf("admin:\n  listen: %q\n", listen), 1))))
}

// addProxy adds the HTTP service "proxy" on the balancer's loopback, and returns one request to it.
func (r *rig) addProxy() (request func() error) {
	const address = "127.0.0.1:8080"
	r.config.Pools["origin"] = site.Keys{"backends": r.at(r.Backends[0].Addrs, backend.HTTPPort).String()}
	r.config.Services["proxy"] = site.Keys{"listen": address, "mode": "http", "pool": "origin"}
	return func() error {
		_, err := r.requestMonitor("GET", address, "/")
		return err
	}
}

func (r *rig) startMonitored() {
	r.t.Helper()
	r.writeMonitored(monitorAddress)
	r.check(r.fwd.Start(r.t.Context()))
}

// requestMonitor returns the status line and the body.
func (r *rig) requestMonitor(method, address, path string) (string, error) {
	return requestOver(transportOn(r.Balancer.Host), method, "http://"+address+path)
}

func requestOver(transport *http.Transport, method, url string) (string, error) {
	request, err := http.NewRequest(method, url, nil)
	if err != nil {
		return "", err
	}
	response, err := (&http.Client{Transport: transport, Timeout: stallTimeout}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return response.Status + "\n" + string(body), err
}

func (r *rig) expectMonitor(method, path string, parts ...string) string {
	r.t.Helper()
	answer, err := r.requestMonitor(method, monitorAddress, path)
	r.check(err)
	expectText(r.t, answer, parts...)
	return answer
}

// scrapeMetrics returns the text, and its values by series.
func (r *rig) scrapeMetrics() (string, map[string]float64) {
	r.t.Helper()
	text, values := strings.TrimPrefix(r.expectMonitor("GET", "/metrics", "200 OK"), "200 OK\n"), map[string]float64{}
	for _, sample := range regexp.MustCompile(`(?m)^(fwd_.*) (\S+)$`).FindAllStringSubmatch(text, -1) {
		value, err := strconv.ParseFloat(sample[2], 64)
		if _, twice := values[sample[1]]; err != nil || twice {
			r.t.Fatalf("a malformed or repeated series: %s", sample[0])
		}
		values[sample[1]] = value
	}
	return text, values
}

func (r *rig) awaitMetrics(want map[string]float64) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		_, values := r.scrapeMetrics()
		for series, value := range want {
			if got, ok := values[series]; !ok || got != value {
				return fmt.Errorf("%s is %v (present: %t), want %v", series, got, ok, value)
			}
		}
		return nil
	})
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	labtest.RequireProgram(t, "promtool")
	cmd := exec.CommandContext(t.Context(), "promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, output)
	}
}

func TestMetricsFollowTrafficAndStayMonotonicAcrossReloads(t *testing.T) {
	r := newPoolRig(t, site.FullNAT, site.IPv6, 2)
	r.pool()["health"] = healthzCheck()
	request := r.addProxy()
	r.startMonitored()
	r.check(request())
	of := func(metric string, b *site.Backend) string {
		return fmt.Sprintf(`fwd_backend_%s{pool="web",backend=%q}`, metric, r.backendName(b))
	}
	flows := r.openMany("udp", 4)
	r.expectAlive(flows...)
	r.countByBackend(2)
	r.Backends[1].Server.SetHealthy(false)
	r.awaitMetrics(map[string]float64{
		`fwd_service_flows_total{service="udp-echo"}`: 4, `fwd_service_packets_total{service="udp-echo",direction="out"}`: 8,
		`fwd_service_http_responses_total{service="proxy",class="2xx"}`: 1,
		of("up", r.Backends[0]): 1, of("up", r.Backends[1]): 0, `fwd_pool_backends{pool="web",state="down"}`: 1,
		`fwd_drops_total{reason="rx_ring_full"}`: 0, `fwd_drops_total{reason="table_full"}`: 0, "fwd_flow_table_capacity": float64(r.status().Flows.Capacity),
	})
	text, before := r.scrapeMetrics()
	promtool(t, text, "check", "metrics")

	changes := []func(){
		func() { // the address that had the traffic moves to another service
			r.config.Services["moved"] = site.Keys{"listen": r.web().String(), "mode": "fullnat", "pool": site.Pool}
			r.config.Services["http"]["listen"] = r.at(r.OnLinkVIP, 80).String()
		},
		func() { r.pool()["policy"], r.pool()["health"] = "maglev", quickCheck("tcp", site.Keys{"port": 80}) },
		func() { r.config.Services["udp-echo"]["listen"] = r.at(r.VIP, 9999).String() },
		func() { r.config.Services["http"]["mode"] = "dsr" },
		func() {
			r.config.Services["proxy"]["listen"], r.config.Pools["origin"]["policy"] = "127.0.0.1:8081", "least_conn"
		},
	}
	for i, change := range changes {
		change()
		r.writeMonitored(monitorAddress)
		r.command("reload")
		_, after := r.scrapeMetrics()
		for series, was := range before {
			if strings.Contains(series, "_total") && after[series] < was {
				t.Errorf("reload %d took %s from %v to %v", i, series, was, after[series])
			}
		}
		before = after
	}
	r.writeMonitored("127.0.0.1:9471")
	r.expectCommandFails("admin.listen needs a restart", "reload")
	r.awaitMetrics(map[string]float64{
		`fwd_config_reloads_total{result="applied"}`: float64(len(changes)), `fwd_config_reloads_total{result="refused"}`: 1, "fwd_config_last_reload_successful": 0,
	})
}

func TestAdminListenIsReadOnly(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.DSR, site.IPv4, 1)
	taken, err := r.Balancer.Listen("tcp", monitorAddress)
	r.check(err)
	r.writeMonitored(monitorAddress)
	r.check(r.fwd.Launch())
	awaitExit(t, r.fwd.Process)
	awaitOutput(t, r.fwd, "admin.listen", "already in use", "choose a free port")
	r.check(taken.Close())

	r.startMonitored()
	name := r.backendName(r.Backends[0])
	for _, path := range []string{"/v1/reload", "/v1/upgrade", "/v1/rollback?revision=0", "/v1/drain?pool=web&backend=" + name, "/v1/history", "/v1/flows", "/v1/trace", "/debug/pprof/"} {
		r.expectMonitor("POST", path, "405", "read-only")
		r.expectMonitor("GET", path, "404")
	}
	status := fromJSON[admin.Status](t, strings.TrimPrefix(r.expectMonitor("GET", "/v1/status"), "200 OK\n"))
	if b := status.Pools[0].Backends[0]; status.PID != r.fwd.PID() || status.Config.Reloads != 0 || b.State != "up" || b.Share != 1 {
		t.Errorf("the status is %+v", status)
	}
	for path, want := range map[string]string{"/debug/pprof/goroutine?debug=1": "control.(*balancer).loop", "/metrics": "fwd_ready 1", "/healthz": "200 OK"} {
		answer, err := requestOver(adminTransport(r.fwd), "GET", "http://fwd"+path)
		r.check(err)
		expectText(t, answer, want)
	}

	r.expectMonitor("GET", "/readyz", "200 OK")
	r.backendCommand("drain", name)
	r.expectMonitor("GET", "/readyz", "503", "no service has a healthy backend")
	r.expectMonitor("GET", "/healthz", "200 OK")
	r.backendCommand("enable", name)
	r.expectMonitor("GET", "/readyz", "200 OK")
}

func TestAdminListenSurvivesOrChangesAtAnUpgrade(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.DSR, site.IPv4, 1)
	r.startMonitored()
	keptAlive := &http.Transport{DialContext: r.Balancer.Dial}
	defer keptAlive.CloseIdleConnections()
	ready := func(answer string, err error) error {
		if err == nil && answer != "200 OK\nok\n" {
			return errors.New(answer)
		}
		return err
	}
	stop := r.repeat(
		func() error { return ready(r.requestMonitor("GET", monitorAddress, "/readyz")) },
		func() error { return ready(requestOver(keptAlive, "GET", "http://"+monitorAddress+"/healthz")) },
	)
	upgrade := func(listen string) {
		r.writeMonitored(listen)
		output, err := r.fwd.Upgrade(t.Context(), "--json")
		r.check(err)
		if result := fromJSON[admin.UpgradeResult](t, output); result.PID != r.fwd.PID() {
			t.Errorf("fwd upgrade --json: %s", output)
		}
	}
	upgrade(monitorAddress)
	stop()

	upgrade("0.0.0.0:9470") // overlaps the old address
	r.check(ready(r.requestMonitor("GET", "127.0.0.2:9470", "/readyz")))
	upgrade(":9471")
	r.check(ready(r.requestMonitor("GET", "[::1]:9471", "/readyz")))
	if _, err := r.requestMonitor("GET", monitorAddress, "/readyz"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("the old address: %v", err)
	}
}

func TestAlertRulesAndGrafanaQueries(t *testing.T) {
	withoutOffload(t)
	t.Parallel()
	read := func(path string) string {
		text, err := os.ReadFile("../packaging/" + path)
		labtest.Check(t, err)
		return string(text)
	}
	promtool(t, "", "test", "rules", "../packaging/prometheus/alerts_test.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read("prometheus/alerts.yml"), -1) {
		expectText(t, read("prometheus/alerts_test.yml"), "alertname: "+alert[1]+"\n")
	}

	// promtool parses queries only as rules.
	rules := "groups:\n- name: grafana\n  rules:\n"
	for _, panel := range fromJSON[struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}](t, read("grafana/fwd.json")).Panels {
		for _, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: r%d, expr: %q}\n", len(rules), strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	expectText(t, rules, "fwd_drops_total")
	file := filepath.Join(t.TempDir(), "rules.yml")
	labtest.Check(t, os.WriteFile(file, []byte(rules), 0o600))
	promtool(t, "", "check", "rules", file)
}
