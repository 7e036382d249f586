package l7_test

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/l7/proxy"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/panics"
)

// tripwire stands for a bug. It panics once, in the first call that comes through a function.
type tripwire struct {
	within string
	sprung atomic.Bool
}

func (w *tripwire) touch() bool {
	if bytes.Contains(debug.Stack(), []byte(w.within)) && !w.sprung.Swap(true) {
		panic("tripped")
	}
	return true
}

func (w *tripwire) Allows(netip.Addr) bool          { return w.touch() }
func (w *tripwire) AdmitConnection(netip.Addr) bool { return w.touch() }
func (*tripwire) Bandwidth() *acl.Gate              { return nil }
func (w *tripwire) AdmitRequest(netip.Addr) bool    { return w.touch() }

// serveWith puts a tripwire in the place of the access rules and the ejector, which no
// configuration can do. So it joins the tier's parts itself.
func (r *fixture) serveWith(w *tripwire, poolKeys, serviceKeys, backend string) *dispatch.Pool {
	cfg, err := config.Parse("test.yaml", fmt.Appendf(nil, "pools: {app: {backends: [%s], passive: {failures: 1}, %s}}\nservices: {web: {listen: %q, mode: http, pool: app, %s}}",
		backend, poolKeys, r.Address, serviceKeys))
	check(r.t, err)
	settings, err := dispatch.NewSettings(&cfg.Pools[0])
	check(r.t, err)
	address, load := netip.MustParseAddrPort(backend), new(balance.Load)
	app := dispatch.NewPool(func(*pool.Member, string) { w.touch() })
	app.Update(settings, balance.NewPicker(balance.Spec{Choices: []balance.Choice{{Weight: 1, Load: load}}}, nil), []*pool.Member{{Addr: address.Addr(), Port: address.Port(), Load: load}})
	r.t.Cleanup(app.Close)

	web, options := cfg.Services[0].Proxy, listener.Options{Address: netip.MustParseAddrPort(r.Address), Log: zap.NewNop()}
	shared := &listener.Settings{IdleTimeout: time.Minute, Timeouts: web.Timeouts, Limits: web.Limits}
	var l listener.Listener
	r.secure = web.TLS != nil
	if r.secure {
		store, storeErr := certs.New(web.TLS, certs.Options{Log: options.Log})
		check(r.t, storeErr)
		ids, idErr := listener.NewIDGenerator(web.HTTP3)
		check(r.t, idErr)
		shared.TLS = store.Config
		l, err = listener.ListenQUIC(options, ids)
	} else {
		l, err = listener.ListenTCP(options)
	}
	check(r.t, err)
	l.Serve(shared, &proxy.Service{ProxyService: web, Pools: map[string]dispatch.Target{"app": app.Under(settings)}, Access: w, Counters: new(proxy.Counters)})
	r.t.Cleanup(func() {
		l.Stop(false)
		l.Abort()
	})
	return app
}

// It is not parallel, because the log of panics is the process's.
func TestAPanicCostsOneRequest(t *testing.T) {
	get := func(version int, path string) func(*fixture) bool {
		return func(r *fixture) bool { return r.client(version).get(path).body == "fine" }
	}
	upload := func(r *fixture) bool {
		c := r.client(1)
		return c.send(c.request(http.MethodPost, "/", io.MultiReader(strings.NewReader("of unknown length")))).body == "fine"
	}
	tunnel := func(r *fixture) bool {
		conn, _ := r.webSocket()
		_ = conn.send("hello").CloseWrite() // the connection may be reset
		rest, _ := io.ReadAll(conn.reader)
		return strings.HasSuffix(string(rest), "last word")
	}
	for name, c := range map[string]struct {
		within, poolKeys string
		http3            bool
		succeeds         func(*fixture) bool
	}{
		"a new connection":      {within: "AdmitClient", succeeds: get(1, "/")},
		"a new QUIC connection": {within: "AdmitClient", http3: true, succeeds: get(3, "/")},
		"HTTP/1.1":              {within: "AdmitRequest", succeeds: get(1, "/")},
		"HTTP/2":                {within: "AdmitRequest", succeeds: get(2, "/")},
		"HTTP/3":                {within: "AdmitRequest", http3: true, succeeds: get(3, "/")},
		"a response":            {within: "relayResponse", succeeds: get(2, "/")},
		"an upload":             {within: "sendBody", succeeds: upload},
		"an upload to HTTP/2":   {within: "newRequestBody", poolKeys: "http: {protocol: http2}", succeeds: upload},
		"a hedged attempt":      {within: "sendHedged.func", poolKeys: "http: {hedge: 10s}", succeeds: get(1, "/unavailable")},
		"a tunnel":              {within: "(*relay).copy", succeeds: tunnel},
	} {
		t.Run(name, func(t *testing.T) {
			core, logged := observer.New(zap.ErrorLevel)
			panics.LogTo(zap.New(core))
			r, before, serviceKeys := newFixture(t), panics.Count(), ""
			if c.http3 {
				serviceKeys = r.tlsKeys()
			}
			app := r.serveWith(&tripwire{within: c.within}, c.poolKeys, serviceKeys, server(t, func(w http.ResponseWriter, request *http.Request) {
				if request.Header.Get("Upgrade") != "" {
					webSocket(w, request)
					return
				}
				_, _ = io.Copy(io.Discard, request.Body)
				if request.URL.Path == "/unavailable" { // which leads to the ejector
					w.WriteHeader(http.StatusServiceUnavailable)
				}
				_, _ = io.WriteString(w, "fine")
			}))
			// The HTTP/3 client may dial again by itself.
			if succeeded := c.succeeds(r); succeeded && name != "a new QUIC connection" {
				t.Error("the first request succeeded")
			}
			expect(t, "the success of the next", c.succeeds(r), true)
			eventually(t, "the panic is logged", func() bool { return logged.Len() > 0 }) // the connection is closed first
			expect(t, "the count", panics.Count()-before, 1)
			if all := logged.All(); len(all) != 1 || !strings.Contains(fmt.Sprint(all[0].ContextMap()["stack"]), c.within) {
				t.Errorf("the log has %v", all)
			}
			eventually(t, "no request is left over", func() bool { return !app.Busy() })
		})
	}
}
