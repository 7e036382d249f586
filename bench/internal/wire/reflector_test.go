package wire

import (
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"example.com/fwd/internal/lab/labtest"
)

func TestReflectorCountsOnlyCorrectFrames(t *testing.T) {
	labtest.RequireRoot(t)
	frame := make([]byte, FrameSize)
	NewTemplate(FrameSize).Write(frame, 5)
	copy(frame, slices.Concat(BackendMAC(7), BalancerMAC))
	for _, rewrite := range rewrites {
		p, err := Load(rewrite, false)
		labtest.Check(t, err)
		t.Cleanup(func() { _ = p.Close() })
		counts := func(frame []byte) bool {
			before := p.Correct()
			_, err := p.Reflect.Run(&ebpf.RunOptions{Data: frame})
			labtest.Check(t, err)
			return p.Correct() != before
		}
		if counts(frame) != (rewrite == DSR) || (p.Err() == nil) != (rewrite == DSR) {
			t.Errorf("the reflector of %s misjudged a frame of dsr: %v", rewrite, p.Err())
		}
		for at := range frame {
			damaged := slices.Clone(frame)
			damaged[at] ^= 0x80
			if counts(damaged) {
				t.Errorf("the reflector of %s counted a frame with damage to byte %d", rewrite, at)
			}
		}
	}
}
