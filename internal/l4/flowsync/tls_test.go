package flowsync

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"testing"
)

// Nodes of different releases know each other by this key.
func TestSigningKeyDerivationIsUnchanged(t *testing.T) {
	settings, err := TLSConfig([][]byte{bytes.Repeat([]byte{1}, 32)})
	if err != nil {
		t.Fatal(err)
	}
	const want = "fc96b8f7e963fb8452f30ba315e550321c09f44c09f09503121cdbcbb85231bc"
	if got := hex.EncodeToString(settings.Certificates[0].PrivateKey.(ed25519.PrivateKey).Seed()); got != want {
		t.Errorf("the seed is now %s", got)
	}
}
