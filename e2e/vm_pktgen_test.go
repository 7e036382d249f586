//go:build vm

package e2e

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"example.com/fwd/internal/lab/labtest"
)

// It is not parallel, as the benchmark takes both CPUs. Emulated rates mean nothing.
func TestVMPktgenDrivesTheBenchmark(t *testing.T) {
	out := t.TempDir()
	for _, words := range [][]string{
		{"modprobe", "pktgen"},
		{"bench", "-fwd", binary, "-sections", "open", "-pktgen", "-modes", "nat", "-rounds", "1", "-slice", "20ms", "-out", out},
	} {
		if output, err := exec.CommandContext(t.Context(), words[0], words[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", words, err, output)
		}
	}
	text, err := os.ReadFile(filepath.Join(out, "bench.json"))
	labtest.Check(t, err)
	var report struct {
		Tables []struct {
			Title string
			Rows  []struct {
				Case, Contender string
				Figures         map[string]struct{ Median float64 }
			}
		}
	}
	labtest.Check(t, json.Unmarshal(text, &report))
	const rows = 3 * 2 // three sizes, for fwd and the bare loop
	if len(report.Tables) != 1 || len(report.Tables[0].Rows) != rows {
		t.Fatalf("want one table of %d rows:\n%s", rows, text)
	}
	expectText(t, report.Tables[0].Title, "pktgen")
	for _, row := range report.Tables[0].Rows {
		offered, forwarded := row.Figures["offered_mpps"].Median, row.Figures["forwarded_mpps"].Median
		if forwarded <= 0 || forwarded > offered {
			t.Errorf("%s, %s: %g Mpps forwarded of %g offered", row.Contender, row.Case, forwarded, offered)
		}
	}
}
