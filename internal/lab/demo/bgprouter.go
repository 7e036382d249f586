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
	"example.com/fwd/internal/lab/site"
)

const routePollInterval = 20 * time.Millisecond

// bgpRouter makes a lab's host a BGP router without any other program. It installs
// the routes that it learns in the kernel, as ECMP routes.
type bgpRouter struct {
	host   *lab.Host
	server *server.BgpServer

	mu        sync.Mutex // guards installed and err
	installed map[netip.Prefix][]netip.Addr
	err       error
}

// startRouter runs BGP over IPv4 on a fleet's router, until the lab closes.
func startRouter(f *site.Fleet) (*bgpRouter, error) {
	r := &bgpRouter{host: f.Router.Host, server: server.NewBgpServer()}
	// Serve opens the listener on the goroutine that calls it, so it must be called
	// inside the host. The peers are passive, so no other goroutine dials out.
	entered := make(chan error)
	go func() {
		if err := r.host.Do(func() error { entered <- nil; r.server.Serve(); return nil }); err != nil {
			entered <- err
		}
	}()
	if err := <-entered; err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var syncing sync.WaitGroup
	f.Lab.OnClose(func() error {
		cancel()
		syncing.Wait()
		r.server.Stop()
		return nil
	})
	address := f.Router.Addrs[site.IPv4].String()
	err := r.server.StartBgp(ctx, &api.StartBgpRequest{Global: &api.Global{
		Asn: site.RouterASN, RouterId: address, ListenPort: bgp.BGP_PORT, ListenAddresses: []string{address},
	}})
	for _, peer := range site.MemberAddrs(f.Members, site.IPv4) {
		err = errors.Join(err, r.server.AddPeer(ctx, &api.AddPeerRequest{Peer: &api.Peer{
			Conf:      &api.PeerConf{NeighborAddress: peer.String(), PeerAsn: site.FleetASN},
			Transport: &api.Transport{PassiveMode: true},
		}}))
	}
	if err != nil {
		return nil, fmt.Errorf("start BGP on %s: %w", r.host.Name, err)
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

// lastError returns the error of the latest attempt to install the learned routes.
func (r *bgpRouter) lastError() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}
