// Package etcd stores the configuration that a fleet shares in etcd. There are two
// kinds of key under the prefix:
//
//	versions/NUMBER  a line of JSON, then the text. Nodes run the highest number.
//	nodes/NAME       a node's report on that version. It stays until the node stops, and
//	                 names a lease that runs out while the node is away.
//
// Start reading at subscription.go for a node's side, and at push.go for the
// operator's.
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
	// formatWithEdits is that of a version that has Edits. An older node must not take it for the text alone.
	formatWithEdits = 2
	// maxSize leaves room in the 1.5 MiB that etcd takes in a request by default.
	maxSize = 1400 << 10
	// MaxVersions is how many versions stay in etcd.
	MaxVersions = 20
)

// Version is one numbered text of the configuration keys that the fleet shares.
type Version struct {
	Number   int       `json:"number"`
	Prefix   string    `json:"prefix"`
	PushedAt time.Time `json:"pushed_at"`
	Summary  string    `json:"summary"`
	// Previous is the version that a rollback from this one restores, or 0.
	Previous int `json:"previous,omitempty"`
	// Restores is the version whose text a rollback took, or 0.
	Restores int    `json:"restores,omitempty"`
	SHA256   string `json:"sha256"` // of the text and the edits
	// Edits are what `fwd pool` has changed. A push keeps them.
	Edits []config.Edit `json:"edits,omitempty"`

	text      []byte
	decodeErr error // why the stored value cannot be read
}

type header struct {
	Format int `json:"format"`
	Version
}

func digest(text []byte) string { return fmt.Sprintf("%x", sha256.Sum256(text)) }

func (v Version) digest() string {
	if len(v.Edits) == 0 {
		return digest(v.text)
	}
	edits, _ := json.Marshal(v.Edits) // plain data
	return digest(append(edits, v.text...))
}

func (v Version) format() int {
	if len(v.Edits) == 0 {
		return format
	}
	return formatWithEdits
}

func (v Version) encode() ([]byte, error) {
	line, err := json.Marshal(header{v.format(), v})
	return append(append(line, '\n'), v.text...), err
}

// decode never fails. It returns an unreadable value as a version with decodeErr set, so
// that a node can report that it refuses it.
func decode(value []byte) Version {
	line, text, _ := bytes.Cut(value, []byte("\n"))
	var h header
	err := json.Unmarshal(line, &h)
	h.text = text
	switch {
	case h.Format > formatWithEdits:
		return Version{SHA256: digest(value), decodeErr: fmt.Errorf("a newer fwd stored it in format %d, and this one reads %d; upgrade fwd", h.Format, formatWithEdits)}
	case err != nil || h.Format != h.format() || h.SHA256 != h.digest():
		return Version{SHA256: digest(value), decodeErr: errDamaged}
	}
	return h.Version
}

var errDamaged = errors.New("it is damaged, or `fwd push` did not write it; push a new version")

// same compares more than the numbers, which repeat once etcd is restored from a backup.
func (v Version) same(other Version) bool {
	return v.Number == other.Number && v.SHA256 == other.SHA256 && v.Prefix == other.Prefix
}

// For joins this version with a node's own keys, and returns the configuration that the
// node would run.
func (v Version) For(node *config.Config) (*config.Config, error) {
	name := fmt.Sprintf("version %d", v.Number)
	if v.decodeErr != nil {
		return nil, fmt.Errorf("%s: %w", name, v.decodeErr)
	}
	cfg, err := node.Join(name, v.text)
	if err != nil {
		return nil, err
	}
	cfg, err = cfg.WithEdits(v.Edits)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if packets := cfg.PacketTier().Services; len(packets) > 0 && !cfg.HasDataplane() {
		return nil, fmt.Errorf("%s: service %q has mode %s, and this node's file has no dataplane; add one and restart, or use mode http or tcp", packets[0].At, packets[0].Name, packets[0].Mode)
	}
	return cfg, nil
}
