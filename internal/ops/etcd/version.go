// Package etcd keeps the configuration that a fleet shares in etcd. Under a
// prefix there are two kinds of key:
//
//	versions/NUMBER  a line of JSON, then the text. The highest is the one to run.
//	nodes/NAME       what a node made of it, for as long as the node renews a lease.
package etcd

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"example.com/fwd/internal/config"
)

const (
	format = 1
	// maxSize leaves room in the 1.5 MiB that etcd takes in a request by default.
	maxSize = 1400 << 10
	// Kept is how many versions stay in etcd.
	Kept = 20
)

// Version is one edition of the shared keys.
type Version struct {
	Number   int       `json:"number"`
	Prefix   string    `json:"prefix"`
	PushedAt time.Time `json:"pushed_at"`
	Summary  string    `json:"summary"`
	// Previous is where a rollback leads from here, or 0.
	Previous int `json:"previous,omitempty"`
	// Restores is the version whose text a rollback took, or 0.
	Restores int    `json:"restores,omitempty"`
	SHA256   string `json:"sha256"`

	text      []byte
	decodeErr error // why the stored value cannot be read
}

type header struct {
	Format int `json:"format"`
	Version
}

func digest(text []byte) string { return fmt.Sprintf("%x", sha256.Sum256(text)) }

func (v Version) encode() ([]byte, error) {
	line, err := json.Marshal(header{format, v})
	return append(append(line, '\n'), v.text...), err
}

// decode returns a version even for a value that is none, so that it can be refused.
func decode(value []byte) Version {
	line, text, _ := bytes.Cut(value, []byte("\n"))
	var h header
	switch err := json.Unmarshal(line, &h); {
	case h.Format > format:
		return Version{SHA256: digest(value), decodeErr: fmt.Errorf("a newer fwd stored it in format %d, and this one reads %d; upgrade fwd", h.Format, format)}
	case err != nil || h.Format != format || h.SHA256 != digest(text):
		return Version{SHA256: digest(value), decodeErr: errDamaged}
	}
	h.text = text
	return h.Version
}

var errDamaged = errors.New("it is damaged, or `fwd push` did not write it; push a new version")

// same does not go by numbers alone: they repeat once etcd is restored from a backup.
func (v Version) same(other Version) bool {
	return v.Number == other.Number && v.SHA256 == other.SHA256 && v.Prefix == other.Prefix
}

// For returns what a node would run with this version.
func (v Version) For(node *config.Config) (*config.Config, error) {
	name := fmt.Sprintf("version %d", v.Number)
	if v.decodeErr != nil {
		return nil, fmt.Errorf("%s: %w", name, v.decodeErr)
	}
	cfg, err := node.Join(name, v.text)
	if err != nil {
		return nil, err
	}
	if packets := cfg.Packets().Services; len(packets) > 0 && !cfg.HasDataplane() {
		return nil, fmt.Errorf("%s: service %q has mode %s, and this node's file has no dataplane; add one and restart, or use mode http", packets[0].At, packets[0].Name, packets[0].Mode)
	}
	return cfg, nil
}
