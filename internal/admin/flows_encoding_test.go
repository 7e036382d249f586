package admin

import (
	"bufio"
	"bytes"
	"net/netip"
	"reflect"
	"slices"
	"testing"
)

var sampleFlows = []Flow{
	{
		"tcp", netip.MustParseAddrPort("198.51.100.2:57865"), netip.MustParseAddrPort("192.0.2.10:80"), "web", "front",
		netip.MustParseAddrPort("10.0.0.12:8080"), netip.MustParseAddrPort("10.0.0.200:1024"), "established", 899.873, true,
	},
	{
		Protocol: "udp", Client: netip.MustParseAddrPort("[2001:db8::5]:0"), VIP: netip.MustParseAddrPort("[2001:db8:1::1]:65535"),
		Service: "\"a\\b\"\n", Pool: "<é&>", Backend: netip.MustParseAddrPort("10.0.0.11:53"), State: "confirmed", ExpiresSeconds: 0.001,
	},
	{Service: "web", ExpiresSeconds: 30 * 24 * 3600},
}

func TestFlowsAreWrittenAsTheJSONPackageWould(t *testing.T) {
	for field, value := range reflect.ValueOf(sampleFlows[0]).Fields() {
		if value.IsZero() {
			t.Errorf("the first sample must set %s, so that the encoders are held to it", field.Name)
		}
	}
	got, _ := appendFlowsLine(nil, Batch[Flow]{Items: sampleFlows})
	if want, err := appendLine(nil, Batch[Flow]{Items: sampleFlows}); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got  %swant %s%v", got, want, err)
	}
}

func TestAClientReadsFramesAndLines(t *testing.T) {
	data, _ := packFlows(nil, Batch[Flow]{Items: sampleFlows})
	data, _ = packFlows(data, Batch[Flow]{Items: sampleFlows[1:]})
	data, _ = appendFlowsLine(data, Batch[Flow]{Items: sampleFlows[2:]})
	in, u := bufio.NewReader(bytes.NewReader(data)), new(unpacker)
	for i := range sampleFlows {
		if batch, err := u.read(in); err != nil || !slices.Equal(batch.Items, sampleFlows[i:]) {
			t.Errorf("batch %d: %+v, %v", i, batch, err)
		}
	}
}

func TestACutFrameIsAnError(t *testing.T) {
	whole, _ := packFlows(nil, Batch[Flow]{Items: sampleFlows[:1]})
	for size := 1; size < len(whole)-frameHeader; size++ {
		cut := bytes.Clone(whole[:frameHeader+size])
		for _, claimed := range []byte{cut[frameHeader-1], byte(size)} {
			cut[frameHeader-1] = claimed
			if batch, err := new(unpacker).read(bufio.NewReader(bytes.NewReader(cut))); err == nil {
				t.Errorf("%d bytes that claim to be %d gave %+v", size, claimed, batch)
			}
		}
	}
}
