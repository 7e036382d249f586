// Package labtest ties labs to the lifetime of a test.
package labtest

import (
	"os"
	"os/exec"
	"testing"
	"time"

	"example.com/fwd/internal/lab"
)

// Timeout is how long Eventually waits. It is generous because only a failing
// test waits that long.
const Timeout = 20 * time.Second

// RequireRoot skips the test without root, or fails it when CI=true.
func RequireRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		unavailable(t, "needs root: run `make test`")
	}
}

// RequireProgram skips the test without a program, or fails it when CI=true.
func RequireProgram(t testing.TB, name string) {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil {
		unavailable(t, "needs "+name+": run `make test`")
	}
}

func unavailable(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// New requires root and returns an empty lab that closes with the test.
func New(t testing.TB) *lab.Lab {
	t.Helper()
	RequireRoot(t)
	l := lab.New()
	t.Cleanup(func() {
		if err := l.Close(); err != nil {
			t.Errorf("close the lab: %v", err)
		}
	})
	return l
}

// Host adds a host to a lab.
func Host(t testing.TB, l *lab.Lab, name string) *lab.Host {
	t.Helper()
	h, err := l.AddHost(name)
	Check(t, err)
	return h
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until check returns nil, and ends the test if it never does.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	Check(t, lab.Await(t.Context(), Timeout, check))
}
