package rig

import (
	"testing"
	"time"
)

func TestFramesThatTheVethRefusedWereOffered(t *testing.T) {
	const current = "Current:\n     pkts-sofar: 900  errors: 100\n"
	got, err := parsePktgen(current + "Result: OK: 250000(c249000+d1000) usec, 900 (64byte,0frags)\n  3600pps 1Mb/sec (1843200bps) errors: 100\n")
	if want := (Flood{Offered: 1000, Length: 250 * time.Millisecond}); got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := parsePktgen(current + "Result: Starting\n"); err == nil {
		t.Errorf("a run that has not ended gave %+v", got)
	}
}
