//go:build vm

package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/config/importer"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// ipvsServices has a port for each setting. Most name no scheduler and no method, to try the defaults.
// IPVS lists those on ports 2x differently, because of their checks or thresholds.
const ipvsServices = `
$VIP=192.0.2.10
$TCP=protocol TCP
$THREE= \
    real_server 10.0.0.11 7 { weight $A } \
    real_server 10.0.0.12 7 { weight $B } \
    real_server 10.0.0.13 7 { weight $C }
$SERVICE= \
    virtual_server $VIP $PORT { \
        $TCP \
        ${KEY} ${VALUE} \
        $THREE \
    }
$A=3
$B=1
$C=0
~LST({PORT, KEY, VALUE}, {1, lvs_sched, wrr}, {2, lvs_sched, rr}, {3}, {4, lvs_sched, lc}) $SERVICE
$A=1
$B=2
$C=2
~LST({PORT, KEY, VALUE}, {5, lvs_sched, fo}, {6, lvs_sched, sh}, {7, persistence_timeout}, {8, persistence_granularity, 255.255.255.0}) $SERVICE
virtual_server $VIP 9 {
    lvs_sched mh
    mh-port
    mh-fallback
    $TCP
    $THREE
}
virtual_server $VIP 10 {
    real_server 10.0.0.12 7 { }
}
virtual_server $VIP {
    $TCP
    real_server 10.0.0.13 7 { }
}
virtual_server_group six {
    2001:db8:100::f-10 11
}
virtual_server group six {
    $TCP
    persistence_granularity 64
    ~SEQx(N, 11, 12) real_server 2001:db8::${N} 7 { }
}
virtual_server 2001:db8:100::10 12 {
    persistence_granularity 56
    lvs_method TUN type gue port 6081 remcsum
    real_server 10.0.0.11 { }
}
~LST({PORT, KEY, VALUE}, {13, lvs_method, DR}, {14, lvs_method, TUN}) $SERVICE
virtual_server $VIP 15 {
    ops
    lvs_method TUN type gre
    $THREE
}

virtual_server $VIP 22 {
    lvs_sched rr
    $TCP
    real_server 10.0.0.11 7 { uthreshold 1 }
    real_server 10.0.0.12 7 { }
}
$CHECKED= \
    virtual_server $VIP $PORT { \
        $TCP \
        ${KEY} ${VALUE} ${ARG} \
        delay_loop 0.2 \
        delay_before_retry 0.2 \
        connect_timeout 600 \
        real_server 10.0.0.11 7 { \
            HTTP_GET { \
                connect_port $CHECK \
                url { path /healthz } \
            } \
        } \
    }
~LST({PORT, CHECK, KEY, VALUE, ARG}, {23, 80, sorry_server, 10.0.0.13, 7}, {24, 80, inhibit_on_failure}, {25, 81, alpha}, {26, 81}) $CHECKED
`

// ipvsBehaviour is what both balancers must do with those services.
var ipvsBehaviour = map[string]string{
	"wrr follows the weights":              "11111122",
	"rr ignores weights other than 0":      "1122",
	"wlc is the default":                   "11111122",
	"lc ignores weights other than 0":      "1122",
	"fo uses the last of the heaviest":     "333",
	"sh keeps a client":                    "1 backends",
	"mh-port spreads a client":             "true",
	"persistence keeps a client":           "1 backends",
	"persistence parts neighbours":         "2 backends",
	"a granularity joins neighbours":       "1 backends",
	"UDP is the default":                   "2",
	"a service for all ports keeps each":   "10.0.0.13:7007",
	"a range of IPv6 addresses":            "1 backends, 1 backends",
	"an upper threshold":                   "1222",
	"the sorry server waits":               "11",
	"the sorry server takes over":          "33",
	"inhibit_on_failure keeps connections": "-, <nil>",
	"alpha waits for the first check":      "-",
	"without alpha nothing waits":          "1",
}

// One keepalived.conf is given to keepalived and the kernel, and then to fwd.
func TestVMImportBehavesAsIPVS(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.NAT, TwoArmed: true, Queues: 1}, site.IPv4)
	neighbour := r.clientAt(3)
	silent, err := r.Backends[0].Listen("tcp4", ":81") // a check of it neither passes nor fails
	r.check(err)
	defer silent.Close()
	file := r.instancePath("keepalived.conf")
	r.check(os.WriteFile(file, []byte(ipvsServices), 0o600))

	vips := []netip.Prefix{netip.MustParsePrefix("192.0.2.10/32"), netip.MustParsePrefix("2001:db8:100::f/128"), netip.MustParsePrefix("2001:db8:100::10/128")}
	r.check(r.Balancer.AddAddress("lo", vips...))
	r.run(r.Balancer.Host, "modprobe", "ip_vs")
	keepalived, err := r.Balancer.StartDaemon(exec.Command("/usr/sbin/keepalived", "--dont-fork", "--log-console", "--no-syslog", "--check",
		"--use-file", file, "--pid", file+".pid", "--checkers_pid", file+".checkers"))
	r.check(err)
	logOnFailure(t, "keepalived", keepalived)
	awaitOutput(t, keepalived, "Startup complete")
	if strings.Contains(keepalived.Output(), "Line ") {
		t.Fatal("keepalived objects to its configuration")
	}
	// The last command's service shows ipvsadm's own default for persistence.
	listings := strings.Split(r.run(r.Balancer.Host, "sh", "-ec", "ipvsadm -Ln --tun-info; echo =; ipvsadm -Sn; echo =; ipvsadm -Ln; echo =; ipvsadm -A -t 192.0.2.10:99 -p; ipvsadm -Ln -t 192.0.2.10:99"), "=\n")
	r.expectIPVSBehaviour("IPVS", neighbour)
	r.check(keepalived.Stop())
	for _, vip := range vips {
		r.check(r.Balancer.WithLink("lo", func(lo netlink.Link) error { return netlink.AddrDel(lo, &netlink.Addr{IPNet: lab.IPNet(vip)}) }))
	}

	imported := fromJSON[importer.Result](t, r.run(r.Balancer.Host, binary, "import", "--json", "--interface", site.FirstLink+","+site.SecondLink, file)).Config
	// Tables of the default sizes take long to fill under emulation.
	imported = strings.NewReplacer("dataplane:\n", "dataplane:\n  max_flows: 1000\n  offload: false\n", "    policy:", "    table_size: 251\n    policy:").Replace(imported)
	r.check(r.fwd.WriteFile(fmt.Appendf(nil, "%sadmin: {socket: %s}\nstate_dir: state\n", imported, r.fwd.Socket)))
	r.check(r.fwd.Launch())
	awaitOutput(t, r.fwd.Process, "\tforwarding\t")
	r.expectIPVSBehaviour("fwd", neighbour)

	want := r.importedServices(ipvsServices)
	for i, listing := range listings[:3] {
		if i == 2 { // it hides the types of tunnels
			want = regexp.MustCompile(`gue 6081|gre 0`).ReplaceAllString(want, "ipip 0")
		}
		if diff := cmp.Diff(want, r.importedServices(listing)); diff != "" {
			t.Errorf("keepalived.conf and this give different services:\n%s\n%s", listing, diff)
		}
	}
	listed, saved := listings[3]+"-> 10.0.0.11:99 Route 1 0 0", "-A -t 192.0.2.10:99 -p\n-a -t 192.0.2.10:99 -r 10.0.0.11"
	if diff := cmp.Diff(r.importedServices(listed), r.importedServices(saved)); diff != "" {
		t.Errorf("the defaults of ipvsadm: %s", diff)
	}
}

// importedServices has a line for each listen address, with all that every format can say about it.
func (r *rig) importedServices(text string) string {
	r.t.Helper()
	result, err := importer.Import(config.Source{Text: []byte(text)}, importer.Options{Interfaces: []string{site.FirstLink}})
	r.check(err)
	cfg, err := config.Parse("imported", []byte(result.Config))
	r.check(err)
	var lines []string
	for _, s := range cfg.Services {
		pool := cfg.Pools[slices.IndexFunc(cfg.Pools, func(p config.Pool) bool { return p.Name == s.Pool })]
		line := fmt.Sprintf("%s %s %d %s %+v", s.Protocol, s.Mode, s.GUEPort, pool.Policy, pool.Persistence)
		for _, b := range pool.Backends {
			line += fmt.Sprintf(" %s/%d/%d", b.Name, b.Weight, b.Priority)
		}
		for _, l := range s.Listen {
			if l.FirstPort/10 != 2 {
				lines = append(lines, fmt.Sprintln(l, line))
			}
		}
	}
	slices.Sort(lines)
	return strings.Join(lines, "")
}

func (r *rig) expectIPVSBehaviour(balancer string, neighbour backend.Client) {
	r.t.Helper()
	var flows []*backend.Flow
	// servers opens n flows for each client, and gives the sorted numbers of their backends, with - for a refusal.
	servers := func(protocol string, to netip.AddrPort, n int, clients ...backend.Client) string {
		var numbers []byte
		for _, client := range slices.Repeat(clients, n) {
			flow, err := client.Open(r.t.Context(), protocol, to)
			if errors.Is(err, syscall.ECONNREFUSED) {
				numbers = append(numbers, '-')
				continue
			} else if err != nil {
				r.t.Fatalf("%s, %s: %v", balancer, to, err)
			}
			flows, numbers = append(flows, flow), append(numbers, flow.Name[len("backend-")])
		}
		slices.Sort(numbers)
		return string(numbers)
	}
	tcp := func(port uint16, n int) string { return servers("tcp", r.at(r.VIP, port), n, r.client) }
	count := func(numbers string) string {
		return fmt.Sprint(len(slices.Compact([]byte(strings.ReplaceAll(numbers, "-", "")))), " backends")
	}
	six := func(to string) string { return count(servers("tcp", netip.MustParseAddrPort(to), 3, r.client)) }
	await := func(port uint16, want string) {
		labtest.Eventually(r.t, func() error {
			if got := tcp(port, 1); got != want {
				return fmt.Errorf("%s gives port %d to %s, and not to %s", balancer, port, got, want)
			}
			return nil
		})
	}
	await(23, "1")
	await(24, "1")
	inhibited := flows[len(flows)-1]
	tcp(backend.OtherEchoPort, 1)
	got := map[string]string{"a service for all ports keeps each": flows[len(flows)-1].Server.String()}
	got["wrr follows the weights"] = tcp(1, 8)
	got["rr ignores weights other than 0"] = tcp(2, 4)
	got["wlc is the default"] = tcp(3, 8)
	got["lc ignores weights other than 0"] = tcp(4, 4)
	got["fo uses the last of the heaviest"] = tcp(5, 3)
	got["sh keeps a client"] = count(tcp(6, 6))
	got["persistence keeps a client"] = count(tcp(7, 3))
	got["persistence parts neighbours"] = count(servers("tcp", r.at(r.VIP, 7), 2, r.client, neighbour))
	got["a granularity joins neighbours"] = count(servers("tcp", r.at(r.VIP, 8), 2, r.client, neighbour))
	got["mh-port spreads a client"] = fmt.Sprint(count(tcp(9, 20)) != "1 backends")
	got["UDP is the default"] = servers("udp", r.at(r.VIP, 10), 1, r.client)
	got["a range of IPv6 addresses"] = six("[2001:db8:100::f]:11") + ", " + six("[2001:db8:100::10]:11")
	got["an upper threshold"] = tcp(22, 4)
	got["the sorry server waits"] = tcp(23, 2)
	got["alpha waits for the first check"] = tcp(25, 1)
	got["without alpha nothing waits"] = tcp(26, 1)

	r.Backends[0].Server.SetHealthy(false)
	await(23, "3")
	await(24, "-")
	got["the sorry server takes over"] = tcp(23, 2)
	got["inhibit_on_failure keeps connections"] = fmt.Sprintf("%s, %v", tcp(24, 1), inhibited.Echo())
	r.Backends[0].Server.SetHealthy(true)
	await(23, "1")

	if diff := cmp.Diff(ipvsBehaviour, got); diff != "" {
		r.t.Errorf("%s: %s", balancer, diff)
	}
	for _, flow := range flows {
		flow.Close()
	}
}
