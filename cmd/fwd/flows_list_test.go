package main

import (
	"net/netip"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
)

func TestFlowColumnsAlignWithHeadings(t *testing.T) {
	at := netip.MustParseAddrPort
	var out strings.Builder
	list := flowPrinter{out: &out}
	for _, f := range []admin.Flow{
		{Protocol: "tcp", Client: at("198.51.100.2:57865"), VIP: at("192.0.2.10:7"), Backend: at("10.0.0.12:7"), SNAT: at("10.0.0.200:1024"), State: "established", ExpiresSeconds: 899.9, Service: "echo"},
		{Protocol: "udp", Client: at("[2001:db8:aaaa:bbbb::5]:9"), VIP: at("[2001:db8::1]:7"), Backend: at("[fd00::1]:7"), State: "confirmed", ExpiresSeconds: 360_000, Service: "wide"},
	} {
		if err := list.add([]admin.Flow{f}); err != nil {
			t.Fatal(err)
		}
	}
	const want = `PROTO CLIENT                VIP                   BACKEND               SNAT                  STATE         EXPIRES  SERVICE
tcp   198.51.100.2:57865    192.0.2.10:7          10.0.0.12:7           10.0.0.200:1024       established     15m0s  echo
udp   [2001:db8:aaaa:bbbb::5]:9 [2001:db8::1]:7       [fd00::1]:7           -                     confirmed    100h0m0s  wide
`
	if err := list.finish(); err != nil || out.String() != want {
		t.Errorf("got\n%s%v", &out, err)
	}
}
