package rig

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/sys/host"
)

// The names of the baselines that fwd is compared with.
const (
	XDPLoop  = "XDP loop"
	BareLoop = "bare AF_XDP loop"
	Nftables = "nftables DNAT"
)

// ErrUnavailable marks a contender that cannot take part here. It is no failure.
var ErrUnavailable = errors.New("not measured")

// NewXDPLoop builds the rig of an XDP program that swaps the MACs.
func NewXDPLoop(setup Setup) (*Rig, error) {
	return build(XDPLoop, setup, wire.Swap, func(r *Rig) error {
		return errors.Join(r.attach(r.balancer, r.programs.Bounce), r.programs.SetOrder(r.Order(r.Flows)))
	})
}

// NewNftables builds the rig of a kernel that forwards by a DNAT rule, and
// fills its connection table.
func NewNftables(ctx context.Context, setup Setup) (*Rig, error) {
	return build(Nftables, setup, wire.NAT, func(r *Rig) error {
		if setup.Traffic != (wire.Traffic{}) {
			return fmt.Errorf("%w: its rule is for UDP over IPv4", ErrUnavailable)
		}
		if err := checkConntrackRoom(setup.Flows); err != nil {
			return err
		}
		var targets []string
		for n := range wire.Backends {
			targets = append(targets, fmt.Sprintf("%d : %s", n, wire.Backend(n)))
		}
		err := errors.Join(
			r.attach(r.balancer, r.programs.Pass),
			InstallDNAT(ctx, r.balancer, fmt.Sprintf("ip daddr %s udp dport %d dnat to jhash ip saddr . udp sport mod %d map { %s } : %d",
				wire.VIP, wire.ServicePort, wire.Backends, strings.Join(targets, ", "), wire.BackendPort)),
			r.balancer.Sysctl("net.netfilter.nf_conntrack_udp_timeout=3600"),
		)
		if err != nil || setup.Pktgen {
			return err
		}
		return r.fill(ctx, setup.Flows)
	})
}

// InstallDNAT makes a host a router with one rule in its NAT prerouting chain.
func InstallDNAT(ctx context.Context, router *lab.Host, rule string) error {
	cmd := exec.CommandContext(ctx, "nft", "-f", "-")
	cmd.Stdin = strings.NewReader("table ip bench {\nchain prerouting {\ntype nat hook prerouting priority dstnat\n" + rule + "\n}\n}\n")
	if output, err := router.Run(cmd); errors.Is(err, exec.ErrNotFound) {
		return fmt.Errorf("%w: nft is not installed", ErrUnavailable)
	} else if err != nil {
		return fmt.Errorf("nft: %w: %s", err, output)
	}
	return router.Sysctl("net.ipv4.ip_forward=1")
}

// checkConntrackRoom checks that the flows fit nf_conntrack_max. It does not raise
// that limit, which applies to the whole machine.
func checkConntrackRoom(flows int) error {
	limit := 1 << 18 // what the module chooses when it is loaded, given 4 GiB
	if text, err := host.ReadValue("/proc/sys/net/netfilter/nf_conntrack_max"); err == nil {
		limit, err = strconv.Atoi(text)
		if err != nil {
			return err
		}
	}
	if flows == NewFlows || flows > limit {
		return fmt.Errorf("%w: the flows outnumber nf_conntrack_max (%d), a setting of the whole machine", ErrUnavailable, limit)
	}
	return nil
}
