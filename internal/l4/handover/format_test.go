package handover

import (
	"io"
	"net"
	"net/netip"
	"testing"

	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/policy/acl"
)

// An upgrade puts two releases at the two ends.
func TestManifestV1IsStillRead(t *testing.T) {
	if e := formattest.JSON[envelope](t, "testdata/v1/manifest.json"); e.Version != version || envVariable != "FWD_HANDOVER" || firstFD != 3 {
		t.Errorf("format %d is no longer taken over", e.Version)
	}
}

func TestLinkV1IsStillRead(t *testing.T) {
	formattest.JSON[envelope](t, "testdata/v1/manifest-linked.json")
	formattest.JSON[Changes](t, "testdata/v1/changes.json")
	instruction := formattest.JSON[Instruction](t, "testdata/v1/instruction.json")
	rules := acl.NewManager(nil)
	rules.Configure(acl.Config(instruction.Access.Rules))
	for client, want := range map[string]acl.Verdict{"192.0.2.1": acl.DeniedPrefix, "198.51.100.1": acl.DeniedCountry, "2001:db8::1": acl.Admitted, "203.0.113.1": acl.Unlisted} {
		if got := rules.Policy().Gate("web").Check(netip.MustParseAddr(client)); got != want {
			t.Errorf("%s gets verdict %d, want %d", client, got, want)
		}
	}
}

func TestMessageFramingIsUnchanged(t *testing.T) {
	ours, theirs := net.Pipe()
	go func() {
		defer ours.Close()
		for _, k := range []messageType{msgManifest, msgReady, msgFlows, msgUpdates, msgEnd, msgLoaded, msgCommit, msgForwarding, msgFailure, msgUsage, msgInstruction, msgMove, msgStop, msgWantClients, msgClients, msgCaughtUp} {
			_ = (&channel{Conn: ours}).send(k, []byte("x")) // what is missing shows below
		}
	}()
	var want []byte
	for number := range byte(16) {
		want = append(want, number+1, 0, 0, 0, 1, 'x')
	}
	if got, err := io.ReadAll(theirs); err != nil || string(got) != string(want) {
		t.Errorf("%v; the messages are now %x", err, got)
	}
}
