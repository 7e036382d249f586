// Package e2e tests the fwd binary with real clients and servers, in the networks
// that package site builds. Run it with `make test-e2e`.
//
// Start reading at rig in harness_test.go, and then forward_test.go. The harness_
// files hold the shared helpers: one named expect... checks at once, and one named
// await... polls. The combined_ files test features together, and the vm_ files
// need `make test-vm`.
package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// binary is the fwd under test: $FWD_BINARY, or else a fresh build.
var binary = os.Getenv("FWD_BINARY")

// offloadEverywhere leaves dataplane.offload at its default in every rig, which on a veth is on.
// Otherwise a rig sets it to false, unless its test asks for offload.
var offloadEverywhere = os.Getenv("FWD_OFFLOAD") == "1"

func TestMain(m *testing.M) {
	if binary == "" {
		dir, err := os.MkdirTemp("", "fwd-e2e-")
		if err == nil {
			defer os.RemoveAll(dir)
			binary = filepath.Join(dir, "fwd")
			err = build()
		}
		if err != nil {
			panic(fmt.Errorf("build fwd: %w", err))
		}
	}
	m.Run()
}

func build() error {
	cmd := exec.Command("go", "build", "-o", binary, "example.com/fwd/cmd/fwd")
	cmd.Env, cmd.Stderr = append(os.Environ(), "CGO_ENABLED=0"), os.Stderr
	return cmd.Run()
}
