package bgp

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/ipv6"

	"example.com/fwd/internal/sys/concurrent"
)

const (
	// advertiseInterval is the least that RFC 4861 section 6.2.6 allows.
	advertiseInterval = 3 * time.Second
	// routerTimeout lets a router miss two solicitations.
	routerTimeout = 3*advertiseInterval + time.Second
	// maxRoutersHeard bounds the memory, and the text, that a crowded link takes.
	maxRoutersHeard = 4
	// The sizes of the messages, without options.
	solicitationSize, advertisementSize = 8, 16
)

// discovery finds the router on an unnumbered link by its router advertisements, and sends
// those by which the router finds this node. It is safe for concurrent use.
type discovery struct {
	link      string
	startedAt time.Time
	stop      context.CancelFunc

	mu    sync.Mutex // guards heard
	heard map[netip.Addr]time.Time
}

// discover runs from a link-local address, and notifies wake when it hears a first router.
func discover(local netip.Addr, mac net.HardwareAddr, wake chan<- struct{}) (*discovery, error) {
	raw, err := net.ListenIP("ip6:ipv6-icmp", &net.IPAddr{IP: local.AsSlice(), Zone: local.Zone()})
	if err != nil {
		return nil, fmt.Errorf("%w; give fwd CAP_NET_RAW, or give the peer an address in place of interface", err)
	}
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	filter.Accept(ipv6.ICMPTypeRouterAdvertisement)
	conn := ipv6.NewPacketConn(raw)
	// Receivers take the highest hop limit as proof that a message is from their own link.
	if err := errors.Join(conn.SetICMPFilter(&filter), conn.SetMulticastHopLimit(255), conn.SetMulticastLoopback(false)); err != nil {
		raw.Close()
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	d := &discovery{link: local.Zone(), startedAt: time.Now(), stop: cancel, heard: map[netip.Addr]time.Time{}}
	go d.listen(raw, wake)
	go func() {
		defer raw.Close()
		for again := true; again; again = concurrent.Sleep(ctx, advertiseInterval, nil) {
			// What cannot be sent shows as a router that is not found. Asking lets a new
			// process find it before the router gives up the old one's routes.
			_, _ = raw.WriteToIP(ndpMessage(ipv6.ICMPTypeRouterAdvertisement, advertisementSize, mac), &net.IPAddr{IP: net.IPv6linklocalallnodes})
			_, _ = raw.WriteToIP(ndpMessage(ipv6.ICMPTypeRouterSolicitation, solicitationSize, mac), &net.IPAddr{IP: net.IPv6linklocalallrouters})
		}
	}()
	return d, nil
}

// ndpMessage leaves every field 0. An advertisement then sets nothing, and its lifetime says
// that the sender is no default router (RFC 4861 section 4.2). The kernel adds the checksum.
func ndpMessage(kind ipv6.ICMPType, size int, mac net.HardwareAddr) []byte {
	const optionSourceMAC, optionSize = 1, 8
	message := make([]byte, size)
	message[0] = byte(kind)
	if option := append([]byte{optionSourceMAC, 1}, mac...); len(option) == optionSize {
		message = append(message, option...)
	}
	return message
}

func (d *discovery) listen(conn *net.IPConn, wake chan<- struct{}) {
	buffer := make([]byte, 128) // only the sender matters
	for {
		_, from, err := conn.ReadFromIP(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || !from.IP.IsLinkLocalUnicast() {
			continue
		}
		router, _ := netip.AddrFromSlice(from.IP)
		d.mu.Lock()
		if len(d.heard) == 0 {
			concurrent.Notify(wake)
		}
		if _, known := d.heard[router]; known || len(d.heard) < maxRoutersHeard {
			d.heard[router] = time.Now()
		}
		d.mu.Unlock()
	}
}

// router returns the one that has advertised lately. At first that may be none.
func (d *discovery) router() (netip.Addr, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.heard, func(_ netip.Addr, at time.Time) bool { return time.Since(at) > routerTimeout })
	switch routers := slices.SortedFunc(maps.Keys(d.heard), netip.Addr.Compare); {
	case len(routers) == 1:
		return routers[0].WithZone(d.link), nil
	case len(routers) > 1:
		return netip.Addr{}, fmt.Errorf("several routers advertise themselves on %s, %v; name one, as in address: %s", d.link, routers, routers[0].WithZone(d.link))
	case time.Since(d.startedAt) > advertiseInterval:
		return netip.Addr{}, fmt.Errorf("no router advertises itself on %s; have it send IPv6 router advertisements, or name it, as in address: fe80::1%%%[1]s", d.link)
	}
	return netip.Addr{}, nil
}
