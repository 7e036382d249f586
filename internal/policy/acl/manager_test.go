package acl

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func sample(t testing.TB) []byte {
	data, err := os.ReadFile("testdata/blocks-v1.json")
	must(t, err)
	return data
}

func restored(t *testing.T, dir string) *Manager {
	t.Helper()
	m := NewManager(dir)
	must(t, m.Restore(noon))
	return m
}

func expectBlocks(t *testing.T, m *Manager, want ...string) {
	t.Helper()
	var got []string
	for _, block := range m.Blocks() {
		got = append(got, block.Prefix.String())
		if m.Policy().Gate("web").Check(block.Prefix.Addr()) != Blocked {
			t.Errorf("%s is listed, and not blocked", block.Prefix)
		}
	}
	if !slices.Equal(got, want) || (m.Policy().Gate("web") == nil) != (want == nil) {
		t.Fatalf("blocks %v, want %v", got, want)
	}
}

func TestTheFirstFormatIsReadAndBlocksExpire(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, blockFileName), sample(t), 0o600))
	late := NewManager(dir)
	must(t, late.Restore(noon.Add(time.Hour)))
	expectBlocks(t, late, "2001:db8:bad::/48")
	m := restored(t, dir)
	m.Tick(noon.Add(time.Hour - 1))
	expectBlocks(t, m, "203.0.113.0/24", "2001:db8:bad::/48")
	m.Tick(noon.Add(time.Hour))
	expectBlocks(t, m, "2001:db8:bad::/48")

	if _, err := m.Unblock(prefix("2001:db8:bad::1/128"), noon); err == nil || !strings.Contains(err.Error(), "2001:db8:bad::/48") {
		t.Errorf("unblocking part of a block: %v", err)
	}
	_, err := m.Unblock(prefix("2001:db8:bad::/48"), noon)
	must(t, err)
	expectBlocks(t, m)
	expectBlocks(t, restored(t, dir))
}

func TestAnUnusableFileIsSetAside(t *testing.T) {
	for _, text := range []string{"", "{}", string(sample(t)[:90]), `{"version":2}`, `{"version":1,"blocks":[{}]}`, `{"version":1,"blocks":[{"prefix":"10.0.0.1/8"}]}`} {
		m := NewManager(t.TempDir())
		must(t, os.WriteFile(m.file, []byte(text), 0o600))
		err := m.Restore(noon)
		if aside, _ := filepath.Glob(m.file + ".unreadable-*"); err == nil || len(aside) != 1 {
			t.Errorf("%q: error %v, set aside %v", text, err, aside)
		}
		expectBlocks(t, m)
	}
}

func TestABlockThatCannotBeSavedHoldsAndIsSavedLater(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	must(t, os.WriteFile(dir, nil, 0o600))
	m := NewManager(dir)
	if _, err := m.Block(prefix("10.0.0.0/8"), 0, noon); err == nil {
		t.Fatal("no error")
	}
	expectBlocks(t, m, "10.0.0.0/8")
	must(t, os.Remove(dir))
	m.Tick(noon.Add(saveRetry))
	expectBlocks(t, restored(t, dir), "10.0.0.0/8")
}

func TestAtTheLimitABlockCanOnlyBeRenewed(t *testing.T) {
	m := NewManager(t.TempDir())
	for n := range maxBlocks {
		p := netip.PrefixFrom(spoofed(n), 32)
		m.blocks[p] = Block{Prefix: p}
	}
	if _, err := m.Block(prefix("10.0.0.0/8"), 0, noon); err == nil {
		t.Error("one too many was taken")
	}
	_, err := m.Block(prefix("11.0.0.1/32"), time.Minute, noon)
	must(t, err)
	if lifted := m.Tick(noon.Add(time.Minute)); len(lifted) != 1 {
		t.Error("the new end does not hold")
	}
}

func FuzzParseBlocks(f *testing.F) {
	f.Add(sample(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		blocks, _ := parseBlocks(data)
		for _, block := range blocks {
			if !block.Prefix.IsValid() || block.Prefix != block.Prefix.Masked() {
				t.Fatalf("read %v", block)
			}
		}
	})
}
