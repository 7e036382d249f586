// Package bgprouter makes a lab's host a BGP router, with no other program: it
// turns the routes that it hears into the kernel's ECMP routes.
package demo

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/apiutil"
	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/server"
	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
)

const routePollInterval = 20 * time.Millisecond

// routerOptions describe an IPv4 router.
type routerOptions struct {
	Host         *lab.Host
	Address      netip.Addr
	ASN, PeerASN uint32
	Peers        []netip.Addr
}

// bgpRouter is a running router.
type bgpRouter struct {
	host   *lab.Host
	server *server.BgpServer

	mu        sync.Mutex
	installed map[netip.Prefix][]netip.Addr
	err       error
}

// startRouter runs a router until the lab closes.
func startRouter(l *lab.Lab, o routerOptions) (*bgpRouter, error) {
	r := &bgpRouter{host: o.Host, server: server.NewBgpServer()}
	// Serve opens the listener on its own goroutine, so that is inside the host.
	// The peers are passive, so nothing is dialled from outside it.
	entered := make(chan error)
	go func() {
		if err := o.Host.Do(func() error { entered <- nil; r.server.Serve(); return nil }); err != nil {
			entered <- err
		}
	}()
	if err := <-entered; err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var syncing sync.WaitGroup
	l.OnClose(func() error {
		cancel()
		syncing.Wait()
		r.server.Stop()
		return nil
	})
	err := r.server.StartBgp(ctx, &api.StartBgpRequest{Global: &api.Global{
		Asn: o.ASN, RouterId: o.Address.String(), ListenPort: bgp.BGP_PORT, ListenAddresses: []string{o.Address.String()},
	}})
	for _, peer := range o.Peers {
		err = errors.Join(err, r.server.AddPeer(ctx, &api.AddPeerRequest{Peer: &api.Peer{
			Conf:      &api.PeerConf{NeighborAddress: peer.String(), PeerAsn: o.PeerASN},
			Transport: &api.Transport{PassiveMode: true},
		}}))
	}
	if err != nil {
		return nil, fmt.Errorf("start BGP on %s: %w", o.Host.Name, err)
	}
	syncing.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(routePollInterval) {
			r.syncRoutes()
		}
	})
	return r, nil
}

func (r *bgpRouter) syncRoutes() {
	r.mu.Lock()
	defer r.mu.Unlock()
	learned := map[netip.Prefix][]netip.Addr{}
	r.err = r.server.ListPath(apiutil.ListPathRequest{TableType: api.TableType_TABLE_TYPE_GLOBAL, Family: bgp.RF_IPv4_UC}, func(nlri bgp.NLRI, paths []*apiutil.Path) {
		prefix := nlri.(*bgp.IPAddrPrefix).Prefix
		for _, path := range paths {
			learned[prefix] = append(learned[prefix], path.PeerAddress)
		}
		slices.SortFunc(learned[prefix], netip.Addr.Compare)
	})
	for prefix := range r.installed {
		if learned[prefix] == nil {
			r.err = errors.Join(r.err, r.host.Do(func() error { return netlink.RouteDel(&netlink.Route{Dst: lab.IPNet(prefix)}) }))
		}
	}
	for prefix, hops := range learned {
		if !slices.Equal(hops, r.installed[prefix]) {
			r.err = errors.Join(r.err, r.host.SetRoute(prefix, hops...))
		}
	}
	if r.err == nil {
		r.installed = learned
	}
}

// lastError is why the kernel's routes are not those that were heard, if they are not.
func (r *bgpRouter) lastError() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}
