package maglev_test

import (
	"fmt"
	"log"
	"net/netip"

	"example.com/fwd/maglev"
)

func Example() {
	backends := []maglev.Backend{
		{Name: "10.0.0.11:80", Weight: 1},
		{Name: "10.0.0.12:80", Weight: 1},
		{Name: "10.0.0.13:80", Weight: 2},
	}
	table, err := maglev.New(backends, maglev.SizeFor(len(backends)))
	if err != nil {
		log.Fatal(err)
	}

	const tcp = 6
	service := netip.MustParseAddrPort("192.0.2.10:80")
	for port := uint16(40000); port < 40004; port++ {
		client := netip.AddrPortFrom(netip.MustParseAddr("198.51.100.7"), port)
		chosen := table.Lookup(maglev.FlowHash(tcp, client, service))
		fmt.Println(client, "->", backends[chosen].Name)
	}
	// Output:
	// 198.51.100.7:40000 -> 10.0.0.13:80
	// 198.51.100.7:40001 -> 10.0.0.12:80
	// 198.51.100.7:40002 -> 10.0.0.12:80
	// 198.51.100.7:40003 -> 10.0.0.13:80
}
