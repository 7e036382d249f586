package lookup

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// resolverOf answers from records in zone-file form. A line "NAME TYPE fails" gives SERVFAIL.
func resolverOf(t *testing.T, lines ...string) *Resolver {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	go func() {
		_ = dns.ActivateAndServe(nil, conn, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply, q := new(dns.Msg).SetReply(query), query.Question[0]
			reply.Authoritative = true
			for _, line := range lines {
				if rest, found := strings.CutPrefix(line, strings.ToLower(q.Name)+" "+dns.TypeToString[q.Qtype]+" "); rest == "fails" {
					reply.Rcode = dns.RcodeServerFailure
				} else if record, _ := dns.NewRR(line); found {
					reply.Answer = append(reply.Answer, record)
				}
			}
			_ = w.WriteMsg(reply)
		}))
	}()
	conf := filepath.Join(t.TempDir(), "resolv.conf")
	if err := os.WriteFile(conf, []byte("search staging.test production.test\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return NewWith(func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("udp", conn.LocalAddr().String())
	}, conf)
}

func TestWhatANameYields(t *testing.T) {
	const production = "app.production.test. AAAA 2001:db8::2"
	for name, c := range map[string]struct {
		query         Query
		zone          []string
		want, problem string
	}{
		"one host":                     {Query{Name: "app"}, []string{"app.staging.test. A 192.0.2.1", production}, "[{192.0.2.1 app.staging.test 0 0 0}]", ""},
		"a later domain":               {Query{Name: "app"}, []string{production}, "[{2001:db8::2 app.production.test 0 0 0}]", ""},
		"no other host after an error": {Query{Name: "app"}, []string{"app.staging.test. A fails", production}, "[]", "A lookup"},
		"one family fails":             {Query{Name: "app"}, []string{"app.production.test. A fails", production}, "[{2001:db8::2 app.production.test 0 0 0}]", "A lookup"},
		"no service":                   {Query{"_a._tcp.test.", true}, []string{"_a._tcp.test. SRV 0 0 0 ."}, "[]", "no SRV record"},
		"records": {
			Query{"_a._tcp.test.", true},
			[]string{"_a._tcp.test. SRV 20 1 80 App.production.test.", "_a._tcp.test. SRV 10 5 80 app.production.test.", "_a._tcp.test. SRV 1 1 81 app.", production},
			"[{2001:db8::2 app.production.test 80 10 5}]", "target app: the name has no address",
		},
	} {
		t.Run(name, func(t *testing.T) {
			a := resolverOf(t, c.zone...).Resolve(t.Context(), c.query)
			if fmt.Sprint(a.Records) != c.want || !strings.Contains(a.Problem, c.problem) || (a.Problem == "") != (c.problem == "") {
				t.Errorf("got %+v", a)
			}
		})
	}
}

func TestTheHostsFileComesFirst(t *testing.T) {
	a := resolverOf(t, "localhost.staging.test. A 192.0.2.1").Resolve(t.Context(), Query{Name: "localhost"})
	if len(a.Records) == 0 || !a.Records[0].Addr.IsLoopback() {
		t.Errorf("got %+v", a)
	}
}
