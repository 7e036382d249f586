package netwatch

import (
	"encoding/binary"
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
)

// nexthopObjects are what `ip nexthop` shows, by id. Routes that refer to one
// repeat its content only while net.ipv4.nexthop_compat_mode is set.
type nexthopObjects map[uint32]rtnl.Message

func readNexthopObjects(conn *rtnl.Conn) (nexthopObjects, error) {
	all, err := rtnl.Dump(conn, "nexthop objects", unix.RTM_GETNEXTHOP, unix.SizeofNhmsg, func(m rtnl.Message) (rtnl.Message, bool) {
		return m, m.Has(unix.NHA_ID)
	})
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return nil, err
	}
	objects := make(nexthopObjects, len(all))
	for _, m := range all {
		objects[m.Uint32(unix.NHA_ID)] = m
	}
	return objects, nil
}

// paths returns the live paths of a nexthop object or group. It is unsupported if it
// does more than choose a next hop, for example by encapsulating.
func (objects nexthopObjects) paths(id uint32) (paths []fib.Path, supported bool) {
	group := objects[id].Bytes(unix.NHA_GROUP)
	if group == nil {
		return objects.appendMember(nil, id, 1)
	}
	for member := range slices.Chunk(group, unix.SizeofNexthopGrp) {
		if len(member) < unix.SizeofNexthopGrp {
			return nil, false
		}
		weight := int(binary.LittleEndian.Uint16(member[4:])) + 1 // a low and a high byte
		paths, supported = objects.appendMember(paths, binary.NativeEndian.Uint32(member), weight)
		if !supported {
			return nil, false
		}
	}
	return paths, true
}

func (objects nexthopObjects) appendMember(paths []fib.Path, id uint32, weight int) (_ []fib.Path, supported bool) {
	const flagsOffset = 4 // in struct nhmsg
	m := objects[id]
	if !m.Has(unix.NHA_OIF) || m.Has(unix.NHA_ENCAP) {
		return nil, false
	}
	path := fib.Path{Ifindex: int(m.Uint32(unix.NHA_OIF)), Gateway: m.Addr(unix.NHA_GATEWAY), Weight: weight}
	return appendLive(paths, path, m.HeaderUint32(flagsOffset)), true
}
