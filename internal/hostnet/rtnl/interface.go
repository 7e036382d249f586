package rtnl

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
)

// Interface is any interface of the host.
type Interface struct {
	fib.Link
	Kind          string // such as bond or veth; empty for a physical NIC
	Ethernet      bool
	AdminUp       bool
	CarrierLosses int // how often it has lost its carrier
	Master        int // the ifindex of its bond or bridge, or 0
	Lower         int // the ifindex of the interface beneath a VLAN or macvlan, if it is in this namespace
	// Stacked is set if the interface gets its frames from other interfaces through the
	// kernel's stack, as a bridge does. Only generic XDP sees such frames.
	Stacked bool
	// RxQueues and TxQueues are the allocated queues. Fewer may be in use.
	RxQueues, TxQueues int

	XDP    XDP
	Bond   Bond   // set if the interface is a bond
	Member Member // set if it is a member of a bond
	Stats  Stats

	// vlanProtocol is the EtherType of a VLAN's tag. It is 0 if the parent is in another
	// namespace, because such a VLAN can only be used as a device of its own.
	vlanProtocol uint16
}

// XDP is the program on an interface. Its ID is 0 if there is none.
type XDP struct {
	ID      uint32
	Generic bool
}

// Bond is the state of a bond.
type Bond struct {
	Mode       BondMode
	Aggregator uint16 // the active one, under 802.3ad
}

// BondMode is the bonding driver's number for a mode.
type BondMode uint8

// The bond modes that fwd distinguishes.
const (
	ActiveBackup BondMode = 1
	BalanceXOR   BondMode = 2
	LACP         BondMode = 4
	BalanceALB   BondMode = 6
)

// Member is the state of an interface in its bond.
type Member struct {
	Active     bool // not a backup
	Working    bool // according to the bond's link monitor
	Aggregator uint16
}

// Stats has the error and drop counters of struct rtnl_link_stats64.
type Stats struct {
	RxErrors, RxDropped uint64
	RxMissed            uint64 // dropped for lack of buffers, whichever counter the driver uses
	TxFailed            uint64
}

// Links lists the host's interfaces. Up means able to carry traffic.
func (c *Conn) Links() ([]Interface, error) {
	all, err := Dump(c, "interfaces", unix.RTM_GETLINK, unix.SizeofIfInfomsg, decodeLink)
	resolveStacking(all)
	return all, err
}

// resolveStacking sets the fields that depend on other interfaces: Stacked, Parent and
// VLAN.
func resolveStacking(all []Interface) {
	masters := map[int]bool{}
	for _, link := range all {
		masters[link.Master] = true
	}
	for i := range all {
		link := &all[i]
		// A netvsc has no kind, and is recognised as the master of its VF.
		link.Stacked = !link.IsHashingBond() && (masters[link.Index] || slices.Contains(stackedKinds, link.Kind))
	}
	for i := range all {
		link := &all[i]
		// A stacked parent has already removed the tag, so its VLAN counts as an untagged device.
		if parent, _ := ByIndex(all, link.Lower); link.vlanProtocol != 0 && !parent.Stacked {
			link.Parent = fib.Device{Name: parent.Name, Index: parent.Index, MTU: parent.MTU}
		} else {
			link.VLAN = 0
		}
	}
}

var stackedKinds = []string{"bond", "bridge", "ipvlan", "macvlan", "team", "vlan"}

// IsHashingBond reports whether the interface is a bond whose mode keeps each flow on
// one member. fwd can then choose the member itself, and bypass the bond.
func (i *Interface) IsHashingBond() bool {
	return i.Kind == "bond" && slices.Contains([]BondMode{ActiveBackup, BalanceXOR, LACP}, i.Bond.Mode)
}

// SendsBy reports whether the bond currently sends by one of its members.
func (i *Interface) SendsBy(member *Interface) bool {
	return member.Up && member.Member.Active && member.Member.Working && member.Member.Aggregator == i.Bond.Aggregator
}

func decodeLink(m Message) (Interface, bool) {
	// IFF_RUNNING would lag behind the carrier by up to a second.
	const working = unix.IFF_UP | unix.IFF_LOWER_UP
	const typeOffset, flagsOffset, attachedGeneric = 2, 8, 2
	mac, _ := m.MAC(unix.IFLA_ADDRESS)
	info, xdp := m.Nested(unix.IFLA_LINKINFO), m.Nested(unix.IFLA_XDP)
	link := Interface{
		Link: fib.Link{
			Name:  m.Text(unix.IFLA_IFNAME),
			Index: m.Ifindex(),
			MAC:   mac,
			MTU:   int(m.Uint32(unix.IFLA_MTU)),
			Up:    m.HeaderUint32(flagsOffset)&(working|unix.IFF_DORMANT) == working,
		},
		Kind:          info.Text(unix.IFLA_INFO_KIND),
		Ethernet:      binary.NativeEndian.Uint16(m.Header[typeOffset:]) == unix.ARPHRD_ETHER,
		AdminUp:       m.HeaderUint32(flagsOffset)&unix.IFF_UP != 0,
		CarrierLosses: int(m.Uint32(unix.IFLA_CARRIER_DOWN_COUNT)),
		Master:        int(m.Uint32(unix.IFLA_MASTER)),
		RxQueues:      max(int(m.Uint32(unix.IFLA_NUM_RX_QUEUES)), 1),
		TxQueues:      max(int(m.Uint32(unix.IFLA_NUM_TX_QUEUES)), 1),
		XDP:           XDP{xdp.Uint32(unix.IFLA_XDP_PROG_ID), xdp.Uint8(unix.IFLA_XDP_ATTACHED) == attachedGeneric},
		Stats:         decodeStats(m.Bytes(unix.IFLA_STATS64)),
	}
	if !m.Has(unix.IFLA_LINK_NETNSID) && link.Kind != "veth" { // for a veth, IFLA_LINK is its peer
		link.Lower = int(m.Uint32(unix.IFLA_LINK))
	}
	switch data := info.Nested(unix.IFLA_INFO_DATA); {
	case link.Kind == "vlan" && link.Lower != 0:
		if tagType := data.Bytes(unix.IFLA_VLAN_PROTOCOL); len(tagType) == 2 {
			link.vlanProtocol = binary.BigEndian.Uint16(tagType)
		}
		link.VLAN = data.Uint16(unix.IFLA_VLAN_ID)
	case link.Kind == "bond":
		link.Bond = Bond{BondMode(data.Uint8(unix.IFLA_BOND_MODE)), data.Nested(unix.IFLA_BOND_AD_INFO).Uint16(unix.IFLA_BOND_AD_INFO_AGGREGATOR)}
	}
	if info.Text(unix.IFLA_INFO_SLAVE_KIND) == "bond" {
		const active, up, failing = 0, 0, 1 // the bond still uses a member during its downdelay
		data := info.Nested(unix.IFLA_INFO_SLAVE_DATA)
		status := data.Uint8(unix.IFLA_BOND_SLAVE_MII_STATUS)
		link.Member = Member{data.Uint8(unix.IFLA_BOND_SLAVE_STATE) == active, status == up || status == failing, data.Uint16(unix.IFLA_BOND_SLAVE_AD_AGGREGATOR_ID)}
	}
	return link, true
}

func decodeStats(words []byte) Stats {
	const rxErrors, txErrors, rxDropped, txDropped, rxOverErrors, rxFIFOErrors, rxMissedErrors = 4, 5, 6, 7, 11, 14, 15
	if len(words) < 8*(rxMissedErrors+1) {
		return Stats{}
	}
	at := func(word int) uint64 { return binary.NativeEndian.Uint64(words[8*word:]) }
	return Stats{at(rxErrors), at(rxDropped), max(at(rxOverErrors), at(rxFIFOErrors), at(rxMissedErrors)), at(txErrors) + at(txDropped)}
}

// ByIndex finds an interface in a list.
func ByIndex(all []Interface, ifindex int) (Interface, bool) {
	if i := slices.IndexFunc(all, func(l Interface) bool { return l.Index == ifindex }); i >= 0 {
		return all[i], true
	}
	return Interface{}, false
}

// NoProgram is the descriptor with which SetXDP detaches.
const NoProgram = -1

// SetXDP attaches a program to an interface's native or generic XDP hook. Unless
// replace is set, the hook must be free. An error includes the kernel's explanation.
func (c *Conn) SetXDP(ifindex, program int, generic, replace bool) error {
	flags := uint32(unix.XDP_FLAGS_DRV_MODE)
	if generic {
		flags = unix.XDP_FLAGS_SKB_MODE
	}
	if !replace {
		flags |= unix.XDP_FLAGS_UPDATE_IF_NOEXIST
	}
	var xdp Message
	xdp.AddUint32(unix.IFLA_XDP_FD, uint32(program))
	xdp.AddUint32(unix.IFLA_XDP_FLAGS, flags)
	nested, err := xdp.request(0, 0)
	if err != nil {
		return err
	}
	m := Message{Header: make([]byte, unix.SizeofIfInfomsg)}
	binary.NativeEndian.PutUint32(m.Header[4:], uint32(ifindex))
	m.Add(unix.IFLA_XDP|unix.NLA_F_NESTED, nested.Data)
	return c.Change(unix.RTM_SETLINK, 0, m)
}
