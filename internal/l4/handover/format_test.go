package handover

import (
	"io"
	"net"
	"testing"

	"example.com/fwd/internal/lab/formattest"
)

// An upgrade puts two releases at the two ends.
func TestManifestV1IsStillRead(t *testing.T) {
	if e := formattest.JSON[envelope](t, "testdata/v1/manifest.json"); e.Version != version || envVariable != "FWD_HANDOVER" || firstFD != 3 {
		t.Errorf("format %d is no longer taken over", e.Version)
	}
}

func TestMessageFramingIsUnchanged(t *testing.T) {
	ours, theirs := net.Pipe()
	go func() {
		defer ours.Close()
		for _, k := range []messageType{msgManifest, msgReady, msgFlows, msgUpdates, msgEnd, msgLoaded, msgCommit, msgForwarding, msgFailure} {
			_ = (&channel{Conn: ours}).send(k, []byte("x")) // what is missing shows below
		}
	}()
	var want []byte
	for number := range byte(9) {
		want = append(want, number+1, 0, 0, 0, 1, 'x')
	}
	if got, err := io.ReadAll(theirs); err != nil || string(got) != string(want) {
		t.Errorf("%v; the messages are now %x", err, got)
	}
}
