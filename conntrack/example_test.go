package conntrack_test

import (
	"fmt"
	"net/netip"
	"syscall"
	"time"

	"example.com/fwd/conntrack"
)

func Example() {
	table, err := conntrack.New(1000, 1)
	if err != nil {
		panic(err)
	}
	defer table.Close()
	lane, timeouts := table.Lane(0), conntrack.NewTimeouts(10*time.Second, 15*time.Minute, 2*time.Minute, time.Minute)

	// A client's query to a service is translated to backend number 7.
	client := netip.MustParseAddrPort("203.0.113.5:4000")
	query := conntrack.NewKey(syscall.IPPROTO_UDP, client, netip.MustParseAddrPort("192.0.2.53:53"))
	answer := conntrack.NewKey(syscall.IPPROTO_UDP, netip.MustParseAddrPort("10.0.0.7:5353"), client)
	if flow, outcome := lane.Insert(&query, table.Hash(&query), &answer, 0, 7); outcome == conntrack.Inserted {
		flow.TrackUDP()
		flow.Refresh(0, &timeouts)
		flow.Unlock()
	}

	if flow, found := table.Find(conntrack.FromBackend, &answer, table.Hash(&answer)); found {
		fmt.Println("backend", flow.Backend(), "answers", flow.Key())
		flow.Unlock()
	}

	lane.Sweep(lane.Extent(), 2*time.Minute, func(flow conntrack.Flow) { table.Remove(&flow) })
	fmt.Println(table.Len(), "flows after two minutes")
	// Output:
	// backend 7 answers udp 203.0.113.5:4000 > 192.0.2.53:53
	// 0 flows after two minutes
}
