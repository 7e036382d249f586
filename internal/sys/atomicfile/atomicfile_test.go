package atomicfile

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestSweepRemovesOnlyUnlockedFiles(t *testing.T) {
	dir := t.TempDir()
	abandoned, err := createTemp(dir)
	if err != nil {
		t.Fatal(err)
	}
	abandoned.Close() // as if its process had been killed
	err = Replace(filepath.Join(dir, "slow"), func(*os.File) error {
		return WriteFile(filepath.Join(dir, "quick"), nil)
	})
	left, _ := filepath.Glob(filepath.Join(dir, "*"))
	if want := []string{filepath.Join(dir, "quick"), filepath.Join(dir, "slow")}; err != nil || !slices.Equal(left, want) {
		t.Errorf("the folder has %v, want %v: %v", left, want, err)
	}
}

func TestAFailedWriteLeavesTheOldFile(t *testing.T) {
	path, failure := filepath.Join(t.TempDir(), "state"), errors.New("no room")
	if err := WriteFile(path, []byte("old")); err != nil {
		t.Fatal(err)
	}
	err := Replace(path, func(file *os.File) error {
		_, _ = file.WriteString("half")
		return failure
	})
	left, _ := os.ReadDir(filepath.Dir(path))
	if text, _ := os.ReadFile(path); !errors.Is(err, failure) || string(text) != "old" || len(left) != 1 {
		t.Errorf("error %v; the file has %q, and the folder %v", err, text, left)
	}
}
