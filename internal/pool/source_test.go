package pool

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/lookup"
)

// answered parses a file whose pool has one name. It returns a function that gives the pool an answer, a minute
// after the last, and returns what the pool then has.
func answered(t *testing.T, file string) func(addresses ...string) string {
	cfg, err := config.Parse("fwd.yaml", []byte(file))
	if err != nil {
		t.Fatal(err)
	}
	p := newPool()
	p.config = cfg.Pools[0]
	p.setSources(nil, func(*source) *dnsName { return nil })
	return func(addresses ...string) string {
		var answer lookup.Answer
		for _, text := range addresses {
			at := netip.MustParseAddrPort(text)
			answer.Records = append(answer.Records, lookup.Record{Addr: at.Addr(), Host: "h", Port: at.Port()})
		}
		p.takeAnswer(p.sources[0], answer, time.Minute)
		var has []string
		p.eachEntry(func(e entry) { has = append(has, e.addrPort().String()) })
		return strings.TrimSpace(fmt.Sprint(has, " ", p.sources[0].problem))
	}
}

func wantYield(t *testing.T, got, list, problem string) {
	t.Helper()
	if !strings.HasPrefix(got, list) || !strings.Contains(got, problem) || problem == "" && got != list {
		t.Errorf("got %s; want %s %s", got, list, problem)
	}
}

func TestAnswersGetTheFilesCrossChecks(t *testing.T) {
	answer := answered(t, `
dataplane: {interfaces: [eth0], snat: [10.0.0.200]}
pools: {web: {backends: {srv: a.test}}}
services: {web: {listen: 192.0.2.10:80, mode: dsr, pool: web}}`)
	wantYield(t, answer("10.0.0.1:80", "10.0.0.2:81"), "[10.0.0.1:80]", "dsr cannot change port 80")
	wantYield(t, answer("192.0.2.10:80"), "[10.0.0.1:80]", "the listen address")
	wantYield(t, answer("10.0.0.200:80"), "[10.0.0.1:80]", "an snat address")
	wantYield(t, answer("127.0.0.1:80"), "[10.0.0.1:80]", "no backend can have")

	answer = answered(t, "pools: {web: {backends: {srv: a.test}}}\nservices: {web: {listen: 127.0.0.1:80, mode: http, pool: web}}")
	wantYield(t, answer("127.0.0.1:80", "127.0.0.1:81"), "[127.0.0.1:81]", "") // the first is the service itself
	wantYield(t, answer("10.0.0.1:80"), "[10.0.0.1:80]", "")
	wantYield(t, answer("127.0.0.1:81"), "[10.0.0.1:80]", "no backend can have")
}

func TestAnAddressIsHeldAfterItWasLastSeen(t *testing.T) {
	const one, two = "10.0.0.1:80", "10.0.0.2:80"
	answer := answered(t, "pools: {web: {backends: {srv: a.test}, resolve_hold: 150s}}\nservices: {web: {listen: 127.0.0.1:80, mode: http, pool: web}}")
	answer(one)
	answer(two)
	answer(one) // which starts its time anew
	answer(two)
	for range 5 {
		answer() // an outage does not count
	}
	wantYield(t, answer(two), "["+one+" "+two+"]", "")
	wantYield(t, answer(two), "["+two+"]", "")
}
