package etcd

import (
	"bytes"
	"testing"

	"example.com/fwd/internal/lab/formattest"
)

// A version is the same bytes in etcd and in a node's last good copy.
func TestV1FormatRoundTrips(t *testing.T) {
	cfg := node(t, "dataplane: {interfaces: [eth0]}")
	cfg.StateDir = "testdata/v1"
	v, err := readLastGood(cfg)
	if err == nil {
		_, err = v.For(cfg)
	}
	if err != nil {
		t.Fatal(err)
	}
	if written, err := v.encode(); err != nil || !bytes.Equal(written, formattest.Read(t, "testdata/v1/etcd-version")) {
		t.Errorf("%v; now written as %s", err, written)
	}
	if r := formattest.JSON[storedReport](t, "testdata/v1/report.json"); r.Format != format || !r.isFor(v) {
		t.Errorf("the report is read as %+v", r)
	}
	if s := (store{settings: cfg.Etcd}); s.keyOf(7) != "/fwd/versions/0000000007" || s.nodeKeys() != "/fwd/nodes/" {
		t.Errorf("the keys are now %s and %s", s.keyOf(7), s.nodeKeys())
	}
}
