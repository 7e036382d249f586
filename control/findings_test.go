package control

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/labtest"
)

func TestFindingsAreReadBackUnlessDamaged(t *testing.T) {
	sample, dir := formattest.JSON[savedFindings](t, "testdata/v1/health.json").Findings, t.TempDir()
	files := &findingsFiles{live: filepath.Join(dir, "live"), stopped: filepath.Join(dir, "stopped")}
	expect := func(when string, count int) {
		t.Helper()
		if got, _ := files.read(); !slices.Equal(got, sample[:count]) {
			t.Errorf("%s: got %+v", when, got)
		}
	}
	files.update(sample)
	expect("after a crash", 2)
	labtest.Check(t, os.Truncate(files.live, 40))
	expect("cut off", 0)
	files.close(sample[:1])
	expect("after a stop", 1)
}
