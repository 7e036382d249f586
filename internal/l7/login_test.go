package l7_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
)

// loginBackend logs in connections, as with NTLM. "NTLM begin" and then "NTLM USER" on one
// connection do that, and so does "Negotiate USER" alone. It answers with the connection's user.
func loginBackend(t *testing.T) string {
	type userKey struct{}
	return tunedServer(t, func(w http.ResponseWriter, r *http.Request) {
		user := r.Context().Value(userKey{}).(*atomic.Value)
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if scheme == "negotiate" || token == "begin" || token != "" && user.Load() == "begin" {
			user.Store(token)
		}
		if user.Load() == nil || user.Load() == "begin" {
			w.Header().Set("WWW-Authenticate", "NTLM")
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		fmt.Fprint(w, user.Load())
	}, func(s *http.Server) {
		s.ConnContext = func(ctx context.Context, _ net.Conn) context.Context {
			return context.WithValue(ctx, userKey{}, new(atomic.Value))
		}
	})
}

func (c client) logIn(path, user string) string {
	c.get(path, "Authorization", "NTLM begin")
	return c.get(path, "Authorization", "NTLM "+user).body
}

func (r *fixture) backendConnections() (n int) {
	for _, p := range r.MustStatus().Pools {
		for _, b := range p.Backends {
			n += b.HTTP.Connections
		}
	}
	return n
}

func TestALoginBelongsToItsClientsConnection(t *testing.T) {
	t.Parallel()
	for i := range 6 {
		front, back := 1+i/2, 1+i%2
		t.Run(fmt.Sprintf("%d-to-%d", front, back), func(t *testing.T) {
			t.Parallel()
			r := newFixture(t)
			// Shared connections expire soon, so those that are left are private.
			pool := func() string {
				return fmt.Sprintf("{backends: [%s, %s], http: {protocol: http%d, idle_timeout: 200ms}}", loginBackend(t), loginBackend(t), back)
			}
			pools := fmt.Sprintf("a: %s, b: %s, other: %s", pool(), pool(), pool())
			service := r.tlsKeys() + ", routes: [{match: {prefix: /other}, pool: other}, {split: {a: 1, b: 1}}]"
			check(t, r.apply(pools, service))
			ann, bob, stranger := r.client(front), r.client(front), r.client(front)
			expect(t, "a handshake", ann.logIn("/", "ann"), "ann")
			expect(t, "one with another pool", ann.logIn("/other", "admin"), "admin")
			expect(t, "credentials without a challenge", bob.get("/", "Authorization", "negotiate bob").body, "bob")
			expectUsers := func() {
				for range 8 {
					got := []any{ann.get("/").body, ann.get("/other").body, bob.get("/").body, stranger.get("/").status, bob.get("/other").status}
					expect(t, "the users", fmt.Sprintln(got...), "ann admin bob 401 401\n")
				}
			}
			expectUsers()
			check(t, r.apply(pools, service+", response_headers: {remove: X}"))
			eventually(t, "only the private connections are left", func() bool { return r.backendConnections() == 3 })
			expectUsers()
			eventually(t, "they end with their clients", func() bool {
				ann.CloseIdleConnections()
				bob.CloseIdleConnections()
				return r.backendConnections() == 0
			})
		})
	}
}

func TestALoginIsNotHedgedAndStaysPrivateInARetry(t *testing.T) {
	t.Parallel()
	r := newFixture(t).serve("passive: false, http: {hedge: 100us}", "", heavyBackend(refusingAddress(t)), loginBackend(t), loginBackend(t))
	ann := r.client(1)
	expect(t, "the login", ann.logIn("/", "ann"), "ann")
	expect(t, "the later requests", ann.countResults(20, 1, http.MethodGet)["200 ann"], 20)
	expect(t, "the hedges", r.MustStatus().Pools[0].HTTP.Hedges, 0)
	expect(t, "a stranger's requests", r.client(1).countResults(8, 1, http.MethodPost)["401 "], 8)
}

func TestAnIdleLoginMakesRoomInAFullPool(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http1", "http2"} {
		r := newFixture(t).serve("http: {max_connections: 1, connect_timeout: 20s, protocol: "+protocol+"}", "", loginBackend(t))
		expect(t, "the login", r.client(1).logIn("/", "ann"), "ann")
		expect(t, "a stranger's status", r.client(1).get("/").status, http.StatusUnauthorized)
	}
}
