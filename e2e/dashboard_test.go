package e2e

import (
	"testing"

	"example.com/fwd/internal/lab/site"
)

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
	b := r.openBrowser("http://" + monitorAddress + "/")

	stop := r.repeat(echoInTurn(r.openMany("udp", 2)), request)
	b.await(`parseFloat(all(".chart").find((c) => !c.hidden && c.innerText.startsWith("HTTP")).querySelector("b").innerText) > 0`, "true")
	b.await(`parseFloat(one(".chart b").innerText) > 0`, "true")
	b.await(`one(".chart .line").getBoundingClientRect().width > 0`, "true")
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
	b.await(`one("#notices").innerText`, "Pool markup has no backend")

	r.addUnusedPool("crowd", 1000)
	b.await(`one("#routers").checkVisibility()`, "false")
	router := site.Keys{"address": r.Router.Addrs[site.IPv4].String(), "asn": site.RouterASN}
	r.config.Extra = site.Keys{"bgp": site.Keys{"asn": site.FleetASN, "peers": router, "bfd": true, "withdraw_wait": "0s"}}
	r.writeMonitored(monitorAddress)
	r.command("reload")
	b.await(`one("#routers td.warn").innerText`, "down")
	b.await(`one("#transitions li").innerText`, "and 999 more")
	b.await(`one("#pools").innerText`, "1–15 of 1,000 backends")
	b.eval(`all("button").find((b) => b.innerText == "Next").click()`)
	b.await(`one("#pools").innerText`, "16–30 of 1,000 backends")
	b.eval(`one("#filter").focus()`)
	b.call("Input.insertText", site.Keys{"text": "crowd 10.64.3.250"})
	b.await(`"[" + all("#pools tbody tr").map((row) => row.cells[0].innerText) + "]"`, "[10.64.3.250]")

	const brightness = `parseInt(getComputedStyle(document.body).backgroundColor.slice(4)) > 128 ? "light" : "dark"`
	for _, scheme := range []string{"dark", "light"} {
		b.setColorScheme(scheme)
		b.await(brightness, scheme)
	}
	b.resize(390, 800)
	b.await(`innerWidth == 390 && document.documentElement.scrollWidth <= innerWidth`, "true")
	if len(b.pageErrors) > 0 {
		t.Errorf("the browser complains: %v", b.pageErrors)
	}
	b.await(`document.body.innerHTML = "<b>"`, "TrustedHTML")

	r.check(r.fwd.Stop())
	b.await(`one("#gone").hidden || one("#gone").innerText`, "fwd does not answer")
	b.await(`document.title`, "No answer")
	r.check(r.fwd.Start(t.Context()))
	b.await(`one("#gone").hidden && document.title`, "Forwarding")
}
