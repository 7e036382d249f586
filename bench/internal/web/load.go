package web

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Connections is how many the client keeps open.
const Connections = 64

// The backend's large body.
const (
	largePath = "/large"
	largeSize = 1 << 20
)

// Load is a kind of traffic.
type Load struct {
	Name string
	tls  bool
	path string
	once bool // each connection carries one request
	// Target is the least that fwd must reach of HAProxy's rate. 0: none.
	Target float64
	// client is the command, without the URL. SECONDS stands for the length of a turn.
	client string
}

var wrk = fmt.Sprintf("wrk -t1 -c%d -dSECONDS --timeout 30", Connections)

// Loads are measured in this order. New connections come from h2load, which resumes no session.
var Loads = []Load{
	{Name: "small GETs", client: wrk, Target: 0.75},
	{Name: "small GETs, TLS", tls: true, client: wrk},
	{Name: "a new TLS connection each", tls: true, client: "h2load --h1 -n SECONDS000 -c SECONDS000 -r 20 --rate-period 20ms"},
	{Name: "small GETs, HTTP/2", tls: true, client: "h2load -c 8 -m 8 -D SECONDS"},
	{Name: "1 MiB bodies", path: largePath, client: wrk},
}

// StreamLoads are for mode tcp, to which a request is only bytes.
var StreamLoads = []Load{
	{Name: "1 MiB each", path: largePath, client: wrk, Target: 0.9},
	{Name: "a new connection each", once: true, client: wrk, Target: 0.7},
	{Name: "a few bytes each", client: wrk},
}

var (
	answered = regexp.MustCompile(`(\d+) (requests in|succeeded, 0 failed, 0 errored)`)
	failed   = regexp.MustCompile(`Non-2xx|Socket errors`)
)

// Load keeps a proxy busy, and returns its requests per CPU-second.
func (s *Testbed) Load(ctx context.Context, proxy *Server, load Load, seconds int) (float64, error) {
	url := "http://" + proxy.address
	if load.tls {
		url = "https://" + withTLS(proxy.address)
	}
	words := strings.Fields(strings.ReplaceAll(load.client, "SECONDS", strconv.Itoa(seconds)))
	if load.once {
		words = append(words, "-H", "Connection: close")
	}
	cmd, err := pinned(ctx, s.cpus.Secondary, append(words, url+load.path)...)
	if err != nil {
		return 0, err
	}
	before, err := proxy.cpuTime()
	if err != nil {
		return 0, err
	}
	output, err := s.host.Run(cmd)
	total := answered.FindStringSubmatch(output)
	if err != nil || total == nil || failed.MatchString(output) {
		return 0, fmt.Errorf("not every request to %s was answered:\n%s%s", proxy.Name, output, proxy.process.Output())
	}
	after, err := proxy.cpuTime()
	requests, _ := strconv.ParseFloat(total[1], 64) // the pattern admits only digits
	return requests / (after - before).Seconds(), err
}
