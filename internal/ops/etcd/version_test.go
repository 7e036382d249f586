package etcd

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/config"
)

const shared = "pools: {web: {backends: [10.0.0.11]}}\nservices: {web: {listen: 192.0.2.10:80, mode: dsr, pool: web}}\n"

func version(number, previous int) Version {
	return Version{Number: number, Previous: previous, Prefix: "/fwd", SHA256: digest([]byte(shared)), text: []byte(shared)}
}

func node(t *testing.T, keys string) *config.Config {
	t.Helper()
	cfg, err := config.Parse(filepath.Join(t.TempDir(), "fwd.yaml"), []byte(keys+"\nstate_dir: state\netcd: {endpoints: http://127.0.0.1:1}"))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func expectError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("want an error with %q, got %v", part, err)
	}
}

func TestTheStoredFormatStaysReadable(t *testing.T) {
	value := `{"format":1,"number":7,"prefix":"/fwd","sha256":"` + digest([]byte(shared)) + "\"}\n" + shared
	if v := decode([]byte(value)); v.decodeErr != nil || !v.same(version(7, 0)) || string(v.text) != shared {
		t.Errorf("%+v", v)
	}
	for end := range value {
		if v := decode([]byte(value[:end])); !errors.Is(v.decodeErr, errDamaged) {
			t.Fatalf("cut off at %d: %+v", end, v)
		}
	}
	expectError(t, decode([]byte(`{"format":3,"number":"other"}`)).decodeErr, "upgrade fwd")
}

func TestEditsHaveAFormatOfTheirOwn(t *testing.T) {
	const edits = `[{"pool":"web","backend":"10.0.0.99","added":"10.0.0.99","keys":{"weight":"3"}}]`
	value := `{"format":2,"number":7,"prefix":"/fwd","sha256":"` + digest([]byte(edits+shared)) + `","edits":` + edits + "}\n" + shared
	cfg, err := decode([]byte(value)).For(node(t, "dataplane: {interfaces: [eth0]}"))
	if err != nil {
		t.Fatal(err)
	}
	if last := cfg.Pools[0].Backends[len(cfg.Pools[0].Backends)-1]; last.Name != "10.0.0.99" || last.Weight != 3 {
		t.Errorf("the last backend is %+v", last)
	}
	for _, damaged := range []string{strings.Replace(value, `"3"`, `"4"`, 1), strings.Replace(value, `"format":2`, `"format":1`, 1)} {
		if v := decode([]byte(damaged)); !errors.Is(v.decodeErr, errDamaged) {
			t.Errorf("%+v", v)
		}
	}
}

func FuzzDecode(f *testing.F) {
	value, _ := version(1, 0).encode()
	f.Add(value)
	f.Fuzz(func(t *testing.T, value []byte) {
		if v := decode(value); v.decodeErr == nil && v.SHA256 != v.digest() {
			t.Errorf("%+v", v)
		}
	})
}

func TestACopyServesOnlyItsOwnPrefix(t *testing.T) {
	cfg := node(t, "dataplane: {interfaces: [eth0]}")
	if err := saveLastGood(cfg, version(7, 6)); err != nil {
		t.Fatal(err)
	}
	if v, err := readLastGood(cfg); err != nil || !v.same(version(7, 6)) {
		t.Errorf("%+v, %v", v, err)
	}
	cfg.Etcd.Prefix = "/other"
	_, err := readLastGood(cfg)
	expectError(t, err, `prefix "/fwd"`)
}

func TestANodeWithoutADataplaneRefusesPacketServices(t *testing.T) {
	_, err := version(7, 0).For(node(t, ""))
	expectError(t, err, `version 7:2: service "web" has mode dsr`)
}

func TestTheSizeLimit(t *testing.T) {
	file := filepath.Join(t.TempDir(), "shared.yaml")
	if err := os.WriteFile(file, make([]byte, maxSize+1), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := (&Operator{node: node(t, "")}).Check(file)
	expectError(t, err, "1400 KiB")
}

func TestRollbacksWalkBack(t *testing.T) {
	l := Listing{Versions: []Version{version(4, 2), version(3, 2), version(2, 1), version(1, 0)}}
	for _, want := range []int{2, 1} {
		v, err := l.restore(0)
		if err != nil || v.Restores != want {
			t.Fatalf("want version %d, got %+v, %v", want, v, err)
		}
		v.Number = l.Versions[0].Number + 1
		l.Versions = append([]Version{v}, l.Versions...)
	}
	_, err := l.restore(0)
	expectError(t, err, "no version from before")
	_, err = l.restore(9)
	expectError(t, err, "version 9 is not kept")
}

func TestNoRollbackLeadsToANumberThatEtcdHasLost(t *testing.T) {
	refused := version(1, 0)
	l := Listing{Versions: []Version{refused}, Nodes: []Report{{InForce: 8, Seen: 1, SHA256: refused.SHA256, Refusal: "no"}, {Away: true}}}
	if got := l.lastApplied(); got != 0 {
		t.Errorf("the version before is %d", got)
	}
}
