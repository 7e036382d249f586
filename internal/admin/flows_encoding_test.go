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

func TestAppendJSONMatchesEncodingJSON(t *testing.T) {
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

func TestDecoderReadsFramesAndLines(t *testing.T) {
	data, _ := appendFlowsFrame(nil, Batch[Flow]{Items: sampleFlows})
	data, _ = appendFlowsFrame(data, Batch[Flow]{Items: sampleFlows[1:]})
	data, _ = appendFlowsLine(data, Batch[Flow]{Items: sampleFlows[2:]})
	in, d := bufio.NewReader(bytes.NewReader(data)), new(flowDecoder)
	for i := range sampleFlows {
		if batch, err := d.read(in); err != nil || !slices.Equal(batch.Items, sampleFlows[i:]) {
			t.Errorf("batch %d: %+v, %v", i, batch, err)
		}
	}
}

func TestTruncatedFrameIsAnError(t *testing.T) {
	whole, _ := appendFlowsFrame(nil, Batch[Flow]{Items: sampleFlows[:1]})
	for size := 1; size < len(whole)-frameHeaderSize; size++ {
		cut := bytes.Clone(whole[:frameHeaderSize+size])
		for _, claimed := range []byte{cut[frameHeaderSize-1], byte(size)} {
			cut[frameHeaderSize-1] = claimed
			if batch, err := new(flowDecoder).read(bufio.NewReader(bytes.NewReader(cut))); err == nil {
				t.Errorf("%d bytes that claim to be %d gave %+v", size, claimed, batch)
			}
		}
	}
}
