package metrics

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"example.com/fwd/internal/admin"
)

// fullStatus returns a status in which every metric appears.
func fullStatus() *admin.Status {
	traffic := admin.Traffic{FlowsTotal: 1, PacketsIn: 2, BytesIn: 3, PacketsOut: 4, BytesOut: 5}
	requests := admin.HTTPTraffic{
		Requests: 21, Responses: map[string]uint64{"5xx": 22},
		Latency: admin.Histogram{Count: 24, Buckets: []admin.HistogramBucket{{Seconds: 0.1, Count: 23}, {Seconds: 1, Count: 24}}},
	}
	proxied := &admin.HTTPService{HTTPTraffic: requests, Faults: map[string]uint64{"timeout": 1}, Certificates: []admin.Certificate{{}}}
	proxied.Routes = []admin.HTTPRoute{{Name: "api", Errors: 1}, {Name: "api", Errors: 2}}
	reasons := []admin.Reason{admin.Weakness("panic", "one"), admin.Weakness("panic", "two")}
	judged := admin.ServiceVerdict{Families: []admin.FamilyVerdict{{Family: "ipv6", State: admin.Degraded, Reasons: reasons}}}
	return &admin.Status{
		Node:    admin.Node{State: admin.Degraded, Reasons: reasons},
		Version: "v\"1\n\xff", Drops: map[string]uint64{"no_route": 7, "novel": 8}, Events: map[string]uint64{"icmp_sent": 9},
		Etcd:       &admin.Etcd{InForce: 25, Seen: 26, Refusal: "no"},
		Interfaces: []admin.Interface{{Name: "eth0", Members: []admin.BondMember{{Name: "eth1"}}}}, Workers: []admin.Worker{{CPU: 3, ReceivedFrames: 11, SentFrames: 12}},
		Fleet: &admin.Fleet{ReplicaFlows: 31, RefusedFlows: map[string]uint64{"no_room": 1}, Peers: []admin.Peer{{Address: "p", State: admin.PeerAlive, TablesDiffer: true}, {Address: "q", Flows: admin.FlowSyncOff}}},
		BGP:   &admin.BGP{Sessions: []admin.BGPSession{{State: "established", BFD: admin.BFDUp}}},
		Services: []admin.Service{{Name: "shop", ServiceVerdict: judged, Traffic: traffic, HTTP: proxied, Handshakes: &admin.Handshakes{Completed: 41, Failed: 42}},
			{Name: "db", TCP: &admin.TCPService{ProxyService: admin.ProxyService{Faults: map[string]uint64{"no_route": 2}}}}},
		Pools: []admin.Pool{{Name: "web", HTTP: &admin.HTTPPool{}, Backends: []admin.Backend{
			{Address: "a", State: "ejected", Traffic: traffic, Handshakes: &admin.Handshakes{Completed: 43, Failed: 44}, LastCheck: &admin.HealthCheck{DurationSeconds: 0.5}},
			{Address: "b", State: "draining", DrainReason: "operator", OpenFlows: 6, HTTP: &admin.HTTPBackend{HTTPTraffic: requests}},
		}}},
	}
}

func scrape(t *testing.T) string {
	t.Helper()
	var text strings.Builder
	if err := New([]string{"no_route", "martian"}, nil).Write(&text, fullStatus()); err != nil {
		t.Fatal(err)
	}
	return text.String()
}

func TestSeriesHaveTheRightLabelsAndValues(t *testing.T) {
	text := scrape(t)
	for _, line := range []string{
		`fwd_build_info{version="v\"1\\n\\xff"} 1`,
		`fwd_drops_total{reason="martian"} 0`, `fwd_drops_total{reason="no_route"} 7`, `fwd_drops_total{reason="novel"} 8`,
		`fwd_worker_received_frames_total{worker="0",cpu="3"} 11`, `fwd_worker_sent_frames_total{worker="0",cpu="3"} 12`,
		`fwd_service_handshakes_total{service="shop",outcome="failed"} 42`, `fwd_backend_handshakes_total{pool="web",backend="a",outcome="completed"} 43`,
		`fwd_service_flows_total{service="shop"} 1`, `fwd_service_packets_total{service="shop",direction="in"} 2`,
		`fwd_service_bytes_total{service="shop",direction="in"} 3`, `fwd_backend_packets_total{pool="web",backend="a",direction="out"} 4`,
		`fwd_backend_bytes_total{pool="web",backend="a",direction="out"} 5`, `fwd_backend_open_flows{pool="web",backend="b"} 6`,
		`fwd_backend_up{pool="web",backend="a"} 0`, `fwd_backend_up{pool="web",backend="b"} 1`, `fwd_backend_draining{pool="web",backend="b"} 1`,
		`fwd_node_reason{reason="panic"} 1`, `fwd_service_reason{service="shop",family="ipv6",reason="panic"} 1`,
		`fwd_etcd_connected 0`, `fwd_etcd_version 25`, `fwd_etcd_version_refused 1`,
		`fwd_pool_backends{pool="web",state="ejected"} 1`, `fwd_pool_backends{pool="web",state="up"} 0`,
		`fwd_service_http_responses_total{service="shop",class="5xx"} 22`, `fwd_backend_http_requests_total{pool="web",backend="b"} 21`,
		`fwd_route_errors_total{service="shop",route="api"} 3`,
		`fwd_service_http_latency_seconds_bucket{service="shop",le="0.1"} 23`,
		`fwd_fleet_copied_flows 31`, `fwd_fleet_peer_up{peer="p"} 1`, `fwd_fleet_peer_tables_differ{peer="p"} 1`, `fwd_fleet_peer_config_differs{peer="p"} 0`,
	} {
		if strings.Count(text, "\n"+line+"\n") != 1 {
			t.Errorf("not once: %s", line)
		}
	}
	if strings.Contains(text, `fwd_fleet_peer_flows_current{peer="q"}`) {
		t.Error("a peer that is not meant to share flows would raise an alert")
	}
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Error(problems, err)
	}
}

func TestAlertsGrafanaAndDocsNameExistingMetrics(t *testing.T) {
	text := scrape(t)
	for _, path := range []string{"packaging/prometheus/alerts.yml", "packaging/grafana/fwd.json", "docs/monitoring.md"} {
		file, err := os.ReadFile("../../../" + path)
		names := regexp.MustCompile(`\b(fwd|process)_\w*[a-z]\b`).FindAllString(string(file), -1)
		if err != nil || len(names) == 0 {
			t.Fatalf("%s names no metric: %v", path, err)
		}
		for _, name := range names {
			if !regexp.MustCompile(`\n(# TYPE )?` + name + `[ {]`).MatchString(text) {
				t.Errorf("%s: there is no metric %s", path, name)
			}
		}
	}
}
