package conntrack

import (
	"net/netip"
	"testing"

	"example.com/fwd/internal/wire/packet"
)

// A guess rests on one byte of the hash, so the whole key must be compared.
func TestAGuessedIPv6FlowMustHaveThePacketsKey(t *testing.T) {
	table, endpoint := newTable(t, 1, 1), netip.MustParseAddrPort
	defer table.Close()
	keys := [...]Key{
		FromClient:  NewKey(packet.TCP, endpoint("[2001:db8:1::1]:1"), endpoint("[2001:db8:2::2]:2")),
		FromBackend: NewKey(packet.TCP, endpoint("[2001:db8:3::3]:3"), endpoint("[2001:db8:4::4]:4")),
	}
	flow, _ := table.Lane(0).Insert(&keys[FromClient], table.Hash(&keys[FromClient]), &keys[FromBackend], 0, 0)
	flow.Unlock()
	changes := []func(*Key){
		func(*Key) {}, func(k *Key) { k.Src.Hi++ }, func(k *Key) { k.Src.Lo++ }, func(k *Key) { k.Dst.Hi++ }, func(k *Key) { k.Dst.Lo++ },
		func(k *Key) { k.SrcPort++ }, func(k *Key) { k.DstPort++ }, func(k *Key) { k.Proto = packet.UDP },
	}
	for from := range keys {
		for i, change := range changes {
			key, p := keys[from], packet.Packet{Buf: make([]byte, 512)}
			change(&key)
			if key.Proto == packet.TCP {
				p.BuildTCP(key, packet.ACK, 0, 0)
			} else {
				p.BuildUDP(key, nil)
			}
			plain := p.ParsePlain(p.PrependEthernet(&[6]byte{}, &[6]byte{}, 0), 1500)
			guessed, found := table.FindPrefetched(&Lookup{From: Direction(from), at: flow.ref}, plain)
			if found {
				guessed.Unlock()
			}
			if found != (i == 0) {
				t.Errorf("%v: found is %v", key, found)
			}
		}
	}
}
