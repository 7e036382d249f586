package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/lab/site"
)

const badge = `one("#verdict").className + " " + one("#verdict").innerText + "."`

func firstCells(panel string) string {
	return `"[" + all("` + panel + ` tbody tr").map((row) => row.cells[0].innerText) + "]"`
}

// onFirstScreen is the text of those elements that need no scrolling.
func onFirstScreen(selector string) string {
	return `all("` + selector + `").filter((e) => { const box = e.getBoundingClientRect(); return box.bottom <= innerHeight && box.right <= innerWidth }).map((e) => e.innerText)`
}

func TestDashboardInChromium(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv4, 2)
	// The reason of a failed check quotes this.
	const markup = "<img src=x onerror=alert(1)>"
	r.config.Pools["markup"] = site.Keys{"backends": r.backendName(r.Backends[0]), "panic_threshold": 0, "health": healthzCheck()}
	r.config.Pools["markup"]["health"].(site.Keys)["expect_body"] = markup
	r.pool()["health"] = healthzCheck()
	r.config.Services["tcp-echo"]["pool"] = "markup"
	request := r.addProxy()
	r.startMonitored()
	b := r.openDashboard()

	stop := r.repeat(echoInTurn(r.openMany("udp", 2)), request)
	b.await(`parseFloat(all(".chart").find((c) => !c.hidden && c.innerText.startsWith("HTTP")).querySelector("b").innerText) > 0`, "true")
	b.await(`parseFloat(one(".chart b").innerText) > 0`, "true")
	b.await(`one(".chart .line").getBoundingClientRect().width > 0`, "true")
	b.await(`parseFloat(cell("#services", "udp-echo", "Pkt/s")) > 0 && parseFloat(cell("#workers", "CPU", "Received/s")) > 0`, "true")
	b.await(`parseFloat(cell("#pools", "`+r.at(r.Backends[0].Addrs, backend.HTTPPort).String()+`", "Bits/s")) > 0`, "true")
	b.await(`cell("#services", "http", "Errors") + "."`, "0.")
	b.await(`[cell("#services", "proxy", "Pkt/s"), cell("#services", "udp-echo", "Req/s"), cell("#services", "udp-echo", "Errors")]`, "–,–,–")
	b.await(`one("#dataplane").innerText`, "up, copy mode, 1 queue")
	b.await(`one("#table-use").innerText`, "2 of 10k")
	stop()

	unhealthy := r.Backends[1]
	unhealthy.Server.SetHealthy(false)
	b.await(`one("#verdict").innerText`, "2 backends down")
	b.await(`one("#transitions li").innerText`, r.backendName(unhealthy))
	b.await(`all(".pool").find((p) => p.querySelector("h3").innerText == "web").querySelector("tbody tr").innerText`, "status 503")
	b.await(`one("#pools").innerText`, markup)
	b.await(`"images: " + all("main img").length`, "images: 0")
	b.await(`one("#services").innerText`, r.web().String())

	if _, err := r.client.Open(t.Context(), "tcp", r.echo()); err == nil {
		t.Fatal("a pool with no healthy backend serves")
	}
	b.await(`one("#drops").innerText`, "no_backend")
	b.await(`cell("#services", "tcp-echo", "Refused")`, "1")
	b.await(`one("#notices").innerText`, "Service tcp-echo: pool markup has no backend")

	r.addUnusedPool("crowd", 1000)
	b.await(`one("#routers").checkVisibility()`, "false")
	router := site.Keys{"address": r.Router.Addrs[site.IPv4].String(), "asn": site.RouterASN}
	r.config.Extra = site.Keys{"bgp": site.Keys{"asn": site.FleetASN, "peers": router, "bfd": true, "withdraw_wait": "0s"}}
	r.writeMonitored(monitorAddress)
	r.command("reload")
	b.await(`one("#routers .warn").innerText`, "BFD down")
	b.await(`one("#transitions li").innerText`, "and 999 more")
	b.await(`one("#pools").innerText`, "1–15 of 1,000 backends")
	b.eval(`one("#pools [data-step='1']").focus()`)
	b.pressEnter()
	b.await(`one("#pools").innerText`, "16–30 of 1,000 backends")
	b.filter("crowd 10.64.3.250")
	b.await(firstCells("#pools"), "[10.64.3.250]")
	b.filter(r.web().String())
	b.await(firstCells("#services")+`+ all("#pools h3").map((name) => name.innerText) + "."`, "[http]web.")

	const brightness = `parseInt(getComputedStyle(document.body).backgroundColor.slice(4)) > 128 ? "light" : "dark"`
	for _, scheme := range []string{"dark", "light"} {
		b.setColorScheme(scheme)
		b.await(brightness, scheme)
	}
	b.resize(390, 800)
	b.await(`innerWidth == 390 && document.documentElement.scrollWidth <= innerWidth`, "true")
	b.expectNoErrors()
	b.await(`document.body.innerHTML = "<b>"`, "TrustedHTML")

	r.check(r.fwd.Stop())
	b.await(`one("#gone").hidden || one("#gone").innerText`, "fwd does not answer")
	b.await(`document.title`, "No answer")
	r.check(r.fwd.Start(t.Context()))
	b.await(`one("#gone").hidden && document.title`, "tcp-echo failing")
}

func TestDashboardShowsWhoFailsHTTPClients(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.FullNAT, site.IPv4, 1)
	const good, sick, closed, reason = "127.0.0.1:8091", "127.0.0.1:8092", "127.0.0.1:8093", "保守中\u3000Сервер занят"
	var broken atomic.Bool
	serveHTTP(t, r.Balancer.Host, good, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, reason+"\u202e\xff") }))
	serveHTTP(t, r.Balancer.Host, sick, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if broken.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	certificate := pki.New(t).Issue("shop.test")
	r.config.Pools["shop"] = site.Keys{"backends": sick, "passive": false}
	r.config.Pools["retried"] = site.Keys{"backends": []site.Keys{{"address": good, "weight": 7}, {"address": closed, "weight": 7}}, "policy": "round_robin", "passive": false}
	r.config.Services["shop"] = site.Keys{"listen": "127.0.0.1:8080", "mode": "http", "pool": "shop"}
	r.config.Services["api"] = site.Keys{"listen": "127.0.0.1:8081", "mode": "http", "routes": []site.Keys{
		{"name": "v1", "match": site.Keys{"prefix": "/v1"}, "pool": "retried"},
		{"name": "staff", "match": site.Keys{"headers": site.Keys{"X-Token": "hunter2"}}, "respond": site.Keys{"status": 204}},
	}}
	r.config.Services["limited"] = site.Keys{"listen": "127.0.0.1:8082", "mode": "http", "routes": []site.Keys{{"respond": site.Keys{}}}, "rate_limits": site.Keys{"requests_per_source": "1/s"}}
	r.config.Services["secure"] = site.Keys{"listen": "127.0.0.1:8443", "mode": "http", "routes": []site.Keys{{"respond": site.Keys{}}},
		"tls": site.Keys{"certificates": site.Keys{"cert_file": certificate.CertFile, "key_file": certificate.KeyFile}}}
	r.startMonitored()
	get := func(port int) func() error {
		return func() error {
			_, err := r.requestMonitor("GET", fmt.Sprint("127.0.0.1:", port), "/v1")
			return err
		}
	}
	b := r.openDashboard()
	b.await(badge, "good Forwarding.")
	b.await(`one("#notices").innerText`, "the certificate for shop.test expires")
	b.await(`one("#certificates .warn").innerText`, "expires in 23 h")

	for range 6 {
		r.check(get(8081)())
	}
	b.await(`["Errors", "Hidden"].map((title) => cell("#services", "api", title) + "|" + cell("#pools", "`+closed+`", title)) + "."`, "0|3,3|3.")
	b.await(`[cell("#pools", "`+closed+`", "Weight"), cell("#pools", "`+closed+`", "Reason")]`, "7,requests fail, the last with: ")
	b.await(`one(".notice li").innerText`, closed+" in pool retried is up, but requests fail")
	b.await(badge, "Forwarding, 1 backend failing.")
	b.await(`one("#routes tbody").innerText`, "api\tv1\tprefix /v1\tretried\t0\t6\t")
	b.await(`one("#routes tbody").innerText`, "api\tstaff\theader X-Token\tanswers 204")

	broken.Store(true)
	stop := r.repeat(get(8080), get(8082))
	b.await(badge, "bad Service shop failing, refusing clients.")
	b.await(firstCells("#services"), "[shop,limited,")
	b.await(`one("#drops").innerText`, "rate_limited limited")
	b.await(`one("#notices").innerText`, "Service limited: fwd has refused")
	b.await(`parseFloat(cell("#services", "shop", "Errors")) > 0 && parseFloat(cell("#services", "limited", "Refused")) > 0`, "true")
	const culprit = sick + " in pool shop is up, but requests fail, the last with: status 502"
	if top := strings.Split(r.command("status"), "\n")[:3]; !strings.Contains(top[0], "failing for service shop") || !strings.Contains(top[1], "5xx") || !strings.Contains(top[2], culprit) {
		t.Errorf("the status begins with %q", top)
	}
	b.resize(390, 800)
	b.await(onFirstScreen(".notice li"), culprit)
	b.await(`document.documentElement.scrollWidth <= innerWidth`, "true")
	broken.Store(false)
	b.await(badge, "good Forwarding")
	stop()

	check := quickCheck("http", site.Keys{"expect_body": "^ok"})
	r.config.Services["secure"]["routes"] = []site.Keys{{"respond": site.Keys{"status": 503}}}
	r.config.Pools["retried"]["backends"], r.config.Pools["retried"]["health"], r.config.Pools["retried"]["panic_threshold"] = good, check, 0
	r.writeMonitored(monitorAddress)
	r.command("reload")
	const shown = `body "` + reason + `\u202e\xff"`
	b.await(onFirstScreen("#pools td.prose"), shown)
	b.await(`parseInt(cell("#pools", "`+good+`", "Downtime")) > 0`, "true")
	// The page guards itself too, since not every text has been quoted by a check.
	b.eval(`import("./assets/dom.js").then((dom) => (window.spelled = dom.element("p", "", "Да\u202e\x1b\n").textContent))`)
	b.await(`spelled`, `Да\u202e\x1b\n`)
	b.await(badge, "1 service in maintenance")
	expectText(t, r.command("status"), shown, "service secure is in maintenance")
	b.expectNoErrors()
}

func TestDashboardWithManyServicesAndARouter(t *testing.T) {
	f := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 1, site.IPv4)
	f.startBIRD("")
	r := &rig{t: t, Site: f.Site, family: site.IPv4, fwd: f.Members[0].Fwd, config: f.configs[f.Members[0]]}
	const crowd = 250
	for i := range crowd {
		name := fmt.Sprintf("s%03d", i)
		r.config.Pools[name] = site.Keys{"backends": r.backendName(r.Backends[0])}
		r.config.Services[name] = site.Keys{"listen": r.at(r.VIP, uint16(1000+i)).String(), "mode": "dsr", "pool": name}
	}
	const spare = "10.0.0.77"
	r.config.Pools["s248"]["backends"] = []string{r.backendName(r.Backends[0]), spare}
	r.startMonitored()
	r.command("drain", "s248", spare)
	r.breakBackend(r.Backends[0])
	b := r.openDashboard()
	b.await(`one("#pools tbody tr").innerText`, spare+"\tdrained")
	b.await(`one(".chart .readings").innerText`, "–out") // dsr sees no replies
	expectText(t, r.command("status"), "  "+spare+" ")

	stop := r.repeat(func() error { r.tryHandshakes(8); return nil })
	b.await(badge, "bad Service http failing.")
	b.await(onFirstScreen(".notice.failing"), "probably not set up for dsr")
	r.command("drain", "s249", r.backendName(r.Backends[0]))
	b.await(firstCells("#services"), "[http,s249,")
	stop()
	b.await(onFirstScreen("#services .pager"), "1–10 of 253 services")
	b.eval(`one("#services [data-step='1']").focus()`)
	for range 30 { // beyond the last page
		b.pressEnter()
	}
	b.await(`document.activeElement.parentNode.innerText`, "251–253 of 253 services")
	b.filter(r.at(r.VIP, 1247).String())
	b.await(firstCells("#services"), "[s247]")

	b.await(`one("#routers .good").innerText + ", " + one("#routers p").innerText`, "established, 1 route, BFD off")
	r.command("drain", "--node")
	b.await(badge, "bad Not ready.")
	b.await(`one("#routers .heading").innerText`, "1 withheld")
	r.command("enable", "--node")
	f.birdc("disable n0_ipv4")
	b.await(`one("#routers .bad").parentNode.innerText`, "10.0.0.1 AS65000")
	b.expectNoErrors()
}
