package durable

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestOnlyTheDraftsOfTheDeadAreSwept(t *testing.T) {
	dir := t.TempDir()
	abandoned, err := newDraft(dir)
	if err != nil {
		t.Fatal(err)
	}
	abandoned.Close() // all that a kill does
	err = Replace(filepath.Join(dir, "slow"), func(*os.File) error {
		return WriteFile(filepath.Join(dir, "quick"), nil)
	})
	left, _ := filepath.Glob(filepath.Join(dir, "*"))
	if want := []string{filepath.Join(dir, "quick"), filepath.Join(dir, "slow")}; err != nil || !slices.Equal(left, want) {
		t.Errorf("the folder has %v, want %v: %v", left, want, err)
	}
}
