package certs

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/pki"
)

func TestARenewedChainIsTakenUpOnlyWhenItIsComplete(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ca := pki.New(t)
	old := ca.Issue("a.test")
	store, err := New(&config.ServerTLS{Certificates: []config.KeyPair{{CertFile: old.CertFile, KeyFile: old.KeyFile}}}, Options{Log: zap.NewNop()})
	must(err)
	expect := func(when string, want pki.Identity, length int) {
		t.Helper()
		store.Reload()
		if got := store.index.Load().defaults[0]; !got.Leaf.Equal(want.Leaf) || len(got.Certificate) != length {
			t.Errorf("%s: serial %v with a chain of %d, want %v with %d", when, got.Leaf.SerialNumber, len(got.Certificate), want.Leaf.SerialNumber, length)
		}
	}

	renewed := ca.Issue("a.test") // into the same files
	writer, err := os.OpenFile(renewed.CertFile, os.O_WRONLY|os.O_APPEND, 0)
	must(err)
	expect("without the issuer", old, 1)
	issuer, err := os.ReadFile(ca.CertFile)
	must(err)
	_, err = writer.Write(issuer)
	must(err)
	expect("before the file is closed", old, 1)
	must(writer.Close())
	expect("once it is closed", renewed, 2)

	must(errors.Join(os.Remove(renewed.KeyFile), syscall.Mkfifo(renewed.KeyFile, 0o600)))
	expect("with a FIFO for a key", renewed, 2)
}
