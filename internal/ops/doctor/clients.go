package doctor

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/sys/concurrent"
)

const nameAClient = "name a live client with --client"

// standIns take the place of a distant client. No real host has them, but a lab may.
var standIns = []netip.Addr{
	netip.MustParseAddr("203.0.113.254"), netip.MustParseAddr("198.19.255.254"),
	netip.MustParseAddr("3fff::fe"), netip.MustParseAddr("2001:2::fe"),
}

// clientFor returns the one from --client in the family of an address, or else a stand-in.
func (c *checker) clientFor(addr netip.Addr) (client netip.Addr, named bool) {
	for i, candidate := range slices.Concat(c.Clients, standIns) {
		if candidate.Is4() != addr.Is4() {
			continue
		}
		client, named = candidate, i < len(c.Clients)
		if _, onLink := c.routes.SubnetOf(client); named || !onLink {
			break
		}
	}
	return client, named
}

func familyName(addr netip.Addr) string {
	if addr.Is4() {
		return "IPv4"
	}
	return "IPv6"
}

// watchWorkers shows the prober the answers that a running fwd takes, which no socket sees.
func (c *checker) watchWorkers(ctx context.Context) (stop func()) {
	ctx, stop = context.WithCancel(ctx)
	c.blind = !c.stopped && c.running == nil
	var hosts []string
	for _, family := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		client, named := c.clientFor(family)
		if own, ok := c.routes.Source(client); named {
			hosts = append(hosts, "src host "+client.String())
		} else if ok {
			hosts = append(hosts, "src host "+own.String())
		}
	}
	if c.running == nil || len(c.running.Workers) == 0 || hosts == nil {
		return stop
	}
	filter := fmt.Sprintf("(%s) and (src portrange %d-%d or icmp or icmp6)", strings.Join(hosts, " or "), firstPort, lastPort)
	begun, failed := make(chan struct{}, 1), make(chan error, 1)
	go func() {
		failed <- admin.Client{Socket: c.cfg.Admin.Socket}.Trace(ctx, admin.TraceRequest{Filter: filter, SnapLength: snapLength}, func(batch admin.Batch[admin.TraceEntry]) error {
			concurrent.Notify(begun)
			for _, entry := range batch.Items {
				if entry.Received == nil {
					continue
				}
				if r := parseResponse(entry.Received.Bytes, layers.LayerTypeEthernet); r != nil {
					r.dropped = entry.Reason
					c.prober.notifyWatchers(r)
				}
			}
			return nil
		})
	}()
	select {
	case <-begun:
	case err := <-failed:
		c.blind = true
		c.addError(Warning, "clients", fmt.Sprintf("cannot trace the running fwd, and so cannot see what arrives for the VIPs: %v", err))
	}
	return stop
}

// checkClientWays tests the way between the clients and this host. In dsr and the tunnels replies
// take another, so there the result only serves to judge a backend whose replies are lost.
func (c *checker) checkClientWays(ctx context.Context, byPool map[string][]listener) {
	if slices.ContainsFunc(c.findings, func(f Finding) bool { return f.Check == "interface" && f.Level == Fault }) {
		return // the gateway would get the blame
	}
	var all []listener
	for _, pool := range slices.Sorted(maps.Keys(byPool)) {
		all = append(all, byPool[pool]...)
	}
	c.ways = map[listener]findings{}
	for i, found := range concurrent.Map(all, func(l listener) findings { return c.checkClientWay(ctx, l) }) {
		c.ways[all[i]] = found
		if all[i].mode.IsNAT() {
			c.findings = append(c.findings, found...)
		}
	}
}

func (c *checker) checkClientWay(ctx context.Context, l listener) (f findings) {
	vip := l.vip.Addr()
	client, named := c.clientFor(vip)
	q := probe{to: l.vip, udp: !l.tcp, via: client}
	defer c.prober.takePort(&q, client)()
	own, _ := c.routes.Source(client)
	link, neighbour := c.nextHop(client)
	switch unrouted := c.routes.Lookup(client, 0).Reach == fib.Unreachable || !own.IsValid(); {
	case c.routes.IsLocal(client):
		f.add(Fault, "clients", fmt.Sprintf("the client %s is this host, whose own connections never reach fwd", client), "name another host")
		return f
	case unrouted && !l.mode.IsNAT():
		f.add(Warning, "routes", fmt.Sprintf("could not tell whether replies reach %s, since this host has no route to it", client), "run `ip route add default via GATEWAY`")
		return f
	case unrouted && named:
		f.add(Fault, "routes", fmt.Sprintf("there is no route to the client %s, so it gets no replies", client), "run `ip route add default via GATEWAY`")
		return f
	case unrouted:
		f.add(Warning, "routes", "there is no default "+familyName(vip)+" route, so only clients with a route of their own get replies",
			"run `ip route add default via GATEWAY`, or "+nameAClient)
		return f
	case c.isTaken(vip):
		return nil // checkConflicts has reported this
	}
	if link != nil {
		if answer, err := c.prober.resolve(ctx, link, own, neighbour); err != nil {
			f.add(Warning, "clients", fmt.Sprintf("could not tell whether %s, the next hop to the clients, answers: %v", neighbour, err), "check "+link.Name+", and run fwd doctor again")
			return f
		} else if answer == nil {
			f.add(Fault, "clients", fmt.Sprintf("%s, the next hop to the clients, does not answer %s on %s", neighbour, resolutionProtocol(neighbour), link.Name),
				"check that it is up, and that this host's route names the right one")
			return f
		}
	}
	arrives := c.borrow(ctx, vip, client)
	if c.isStandby(vip) || !arrives {
		f.add(Warning, "clients", fmt.Sprintf("could not tell whether clients reach %s, since this host does not hold it", vip), "run fwd doctor again while it does")
		return f
	}
	if named {
		return c.checkRealClient(ctx, q, own)
	}
	q.from = netip.AddrPortFrom(own, q.from.Port())
	return c.checkGateway(ctx, q)
}

// checkGateway has the gateway route a handshake between this host and the VIP, each packet of
// which comes back here.
func (c *checker) checkGateway(ctx context.Context, q probe) (f findings) {
	vip := q.to.Addr()
	unless := "; if it sends nothing back by the link that it came from, " + nameAClient
	request, _ := c.prober.sendAndWait(ctx, func() error { return c.prober.sendRequest(q) }, q.isRequest)
	if request == nil {
		remedy := "route the VIP to this host, and let the services' ports pass the gateway's firewall" + unless
		if c.mayGoElsewhere(vip) {
			remedy = "that is to be expected while another balancer gets them: try the service from a client"
		}
		f.add(Warning, "clients", fmt.Sprintf("could not tell whether clients reach %s: the gateway does not pass its packets to this host", vip), remedy)
		return f
	}
	isOwnReply := func(r *response) bool { return q.isReply(r) && !r.refused }
	if reply, _ := c.prober.sendAndWait(ctx, func() error { return c.prober.sendReply(q) }, isOwnReply); reply == nil {
		f.add(Warning, "clients", fmt.Sprintf("could not tell whether clients get replies: the gateway does not pass on packets from %s", vip),
			"let them pass its firewall and its rp_filter"+unless)
	}
	return f
}

// checkRealClient sends the client a reply that it has not asked for. Its refusal shows both ways.
func (c *checker) checkRealClient(ctx context.Context, q probe, own netip.Addr) (f findings) {
	refusal := func(q probe) *response {
		r, _ := c.prober.sendAndWait(ctx, func() error { return c.prober.sendReply(q) }, q.isRefusalOfReply)
		return r
	}
	client, vip := q.from.Addr(), q.to.Addr()
	if r := refusal(q); r != nil {
		if r.dropped == "blocked" {
			f.add(Fault, "clients", fmt.Sprintf("the client %s is blocked", client), "see `fwd blocks`, and lift that with `fwd unblock`")
		}
		return f
	}
	control := probe{from: q.from, to: netip.AddrPortFrom(own, q.to.Port()), via: client}
	const mend = "route the VIP to this host, and let its packets pass the routers' firewalls and rp_filter"
	switch {
	case refusal(control) == nil:
		f.add(Warning, "clients", fmt.Sprintf("could not tell whether replies reach %s, since it does not answer this host either", client),
			"check the routes to it, or name a client that is up and has no stateful firewall before it")
	case q.udp || c.mayGoElsewhere(vip): // hosts limit their ICMP errors
		f.add(Warning, "clients", fmt.Sprintf("could not tell whether %s reaches %s: no answer came to this host", client, vip), "unless another balancer got it, "+mend)
	default:
		f.add(Fault, "clients", fmt.Sprintf("the client %s exchanges packets with this host, but not with the VIP %s", client, vip), mend)
	}
	return f
}
