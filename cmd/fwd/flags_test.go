package main

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestEmptyOrIneffectiveFlagsAreRejected(t *testing.T) {
	t.Setenv("FWD_SOCKET", filepath.Join(t.TempDir(), "absent"))
	for line, want := range map[string]string{
		"upgrade --binary=":                            "--binary is empty",
		"trace --write=":                               "--write is empty",
		"reload --socket=":                             "--socket is empty",
		"check -c absent --against=":                   "--against is empty",
		"import absent --interface=":                   "--interface is empty",
		"status --json --all":                          "leave out --all",
		"push -c absent absent --dry-run --timeout 1s": "leave out --timeout",
	} {
		root := rootCommand()
		root.SetArgs(strings.Fields(line))
		if err := root.ExecuteContext(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("fwd %s: got %v, want %q", line, err, want)
		}
	}
}
