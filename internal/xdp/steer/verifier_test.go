package steer

import (
	"testing"

	"github.com/cilium/ebpf"

	"example.com/fwd/internal/lab/labtest"
)

// The verifier's work is most of the time that fwd takes to start, once for each interface.
func TestTheVerifierHasLittleToDo(t *testing.T) {
	labtest.RequireRoot(t)
	spec, err := loadSteer()
	labtest.Check(t, err)
	collection, err := ebpf.NewCollection(spec)
	labtest.Check(t, err)
	defer collection.Close()
	for name, most := range map[string]uint32{"steer": 50_000, "steer_cached": 150_000} {
		info, err := collection.Programs[name].Info()
		labtest.Check(t, err)
		if steps, _ := info.VerifiedInstructions(); steps == 0 || steps > most {
			t.Errorf("%s took %d steps to verify, want at most %d", name, steps, most)
		}
	}
}
