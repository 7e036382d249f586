package nic

import (
	"errors"
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
)

// A command of the netdev family, its attributes, and the bits of netdevXDPFeatures.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3

	featureRedirect = 1 << 1 // NETDEV_XDP_ACT_REDIRECT
	featureNDOXmit  = 1 << 2 // NETDEV_XDP_ACT_NDO_XMIT
	featureZeroCopy = 1 << 3 // NETDEV_XDP_ACT_XSK_ZEROCOPY
	featureRXSG     = 1 << 5 // NETDEV_XDP_ACT_RX_SG
)

// netdev is a connection to the kernel's netdev family of generic netlink,
// which came with Linux 6.3.
type netdev struct {
	*genetlink.Conn
	family genetlink.Family
}

func dialNetdev() (*netdev, error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, err
	}
	family, err := conn.GetFamily("netdev")
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &netdev{conn, family}, nil
}

// subscribeNetdev returns a connection that receives a message whenever features change.
func subscribeNetdev() (*netdev, error) {
	n, err := dialNetdev()
	if err != nil {
		return nil, err
	}
	err = errors.ErrUnsupported
	if at := slices.IndexFunc(n.family.Groups, func(g genetlink.MulticastGroup) bool { return g.Name == "mgmt" }); at >= 0 {
		err = n.JoinGroup(n.family.Groups[at].ID)
	}
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *netdev) close() {
	if n != nil {
		_ = n.Close()
	}
}

func (n *netdev) xdpFeatures(ifindex int) (features uint64, known bool) {
	query := netlink.NewAttributeEncoder()
	query.Uint32(netdevIfindex, uint32(ifindex))
	data, _ := query.Encode() // a number always encodes
	replies, err := n.Execute(genetlink.Message{Header: genetlink.Header{Command: netdevGet, Version: n.family.Version}, Data: data}, n.family.ID, netlink.Request)
	if err != nil || len(replies) == 0 {
		return 0, false
	}
	attributes, err := netlink.NewAttributeDecoder(replies[0].Data)
	for err == nil && attributes.Next() {
		if attributes.Type() == netdevXDPFeatures {
			return attributes.Uint64(), true
		}
	}
	return 0, false
}
