package control_test

import (
	"fmt"
	"testing"
	"time"

	"example.com/fwd/internal/lab/loopback"
)

const shortTTL = 100 * time.Millisecond

func persistence(ttl time.Duration, entries int) string {
	return fmt.Sprintf("policy: round_robin, persistence: {ttl: %s, max_entries: %d}", ttl, entries)
}

// expectKept lets the ttl pass before each request, since a request renews it.
func (r *rig) expectKept(backend string) {
	r.t.Helper()
	for range 2 { // round robin would move one of them
		time.Sleep(2 * shortTTL)
		if got, err := loopback.Get("", r.Address); got != backend {
			r.t.Fatalf("%v; the request went to %q, and the stream is from %s", err, got, backend)
		}
	}
}

func TestAnOpenRequestKeepsItsClientOnItsBackend(t *testing.T) {
	r := newRig(t, persistence(shortTTL, 100), "")
	stream, err := loopback.OpenStream(t, "", r.Address)
	check(t, err)
	home, other := r.a, r.b
	if stream.Backend == r.b.Name {
		home, other = r.b, r.a
	}
	r.expectKept(home.Name)
	check(t, errorOf(r.Drain(t.Context(), "app", home.Address)))
	r.expectKept(home.Name)
	if got, err := loopback.Get("127.0.0.2", r.Address); got != other.Name {
		t.Errorf("%v; a new client went to %q", err, got)
	}
	check(t, r.Apply(r.config(persistence(shortTTL, 200), "")))
	r.expectKept(home.Name)
	for range 2 { // the stream stays with the first process
		r.upgrade()
		r.expectKept(home.Name)
	}
	stream.Close()
	r.awaitBackend(home, "drained", 0)
	check(t, r.checkServedBy(other.Name))
}

func TestHTTPClientsOutliveAnUpgrade(t *testing.T) {
	r := newRig(t, persistence(time.Hour, 100), "")
	finish := r.beginSlowUpgrade()
	homes := map[string]string{}
	for _, client := range []string{"127.0.0.2", "127.0.0.3"} {
		home, err := loopback.Get(client, r.Address)
		check(t, err)
		homes[client] = home
	}
	check(t, finish())
	for _, client := range []string{"127.0.0.3", "127.0.0.2"} { // round robin would swap them
		if got, err := loopback.Get(client, r.Address); got != homes[client] {
			t.Errorf("%v; %s went to %q, and before to %s", err, client, got, homes[client])
		}
	}
}
