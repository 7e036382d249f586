package history

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/labtest"
)

// openWith opens a history and applies a file for each letter.
func openWith(t *testing.T, dir, letters string) *History {
	t.Helper()
	h, err := Open(dir)
	labtest.Check(t, err)
	for _, letter := range letters {
		labtest.Check(t, h.Add(config.Source{Dir: "/etc/fwd", Text: []byte{byte(letter)}}, string(letter)))
	}
	return h
}

func expectRollback(t *testing.T, h *History, want string) {
	t.Helper()
	source, number, err := h.Find(0)
	labtest.Check(t, err)
	if string(source.Text) != want || source.Dir != "/etc/fwd" {
		t.Fatalf("went back to %q in %s, want %q", source.Text, source.Dir, want)
	}
	labtest.Check(t, h.MarkRolledBack(number))
}

func expectRefused(t *testing.T, h *History, number int, want string) {
	t.Helper()
	if _, _, err := h.Find(number); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("revision %d: got %v, want %q", number, err, want)
	}
}

func TestFiveRollbacksWorkAfterRestart(t *testing.T) {
	dir := t.TempDir()
	openWith(t, dir, "abccdefgh")
	h := openWith(t, dir, "h")
	for _, want := range "gfedc" {
		expectRollback(t, h, string(want))
	}
	expectRefused(t, h, 0, "no configuration from before revision 3")
	expectRefused(t, h, 2, "not kept")
	expectRefused(t, h, 3, "in force already")
	if copies, _ := filepath.Glob(filepath.Join(dir, "history", "*.yaml")); len(copies) != depth+1 {
		t.Errorf("the copies are %v", copies)
	}
}

func TestTheGoodRevisionOutlastsFailedAttempts(t *testing.T) {
	dir := t.TempDir()
	openWith(t, dir, "a")
	for _, bad := range "bcdefghi" {
		expectRollback(t, openWith(t, dir, string(bad)), "a")
	}
}

func TestAnEditedCopyIsRefused(t *testing.T) {
	h := openWith(t, t.TempDir(), "ab")
	labtest.Check(t, os.WriteFile(h.List()[1].Copy, []byte("x"), 0o600))
	expectRefused(t, h, 1, "has changed")
}

func TestUnusableIndexKeepsCopies(t *testing.T) {
	for index, want := range map[string]string{"{": "damaged", `{"version":1,"revisions":[null]}`: "damaged", `{"version":2}`: "newer fwd"} {
		dir := t.TempDir()
		old := openWith(t, dir, "a")
		labtest.Check(t, os.WriteFile(old.indexFile(), []byte(index), 0o600))
		h, err := Open(dir)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", index, err, want)
		}
		labtest.Check(t, h.Add(config.Source{Dir: "/etc/fwd", Text: []byte("b")}, ""))
		labtest.Check(t, h.Add(config.Source{Dir: "/etc/fwd", Text: []byte("c")}, ""))
		expectRollback(t, h, "b")
		if text, _ := os.ReadFile(old.List()[0].Copy); string(text) != "a" {
			t.Errorf("%s: the first copy now holds %q", index, text)
		}
		if now, _ := os.ReadFile(old.indexFile()); (string(now) == index) != (want == "newer fwd") {
			t.Errorf("%s became %s", index, now)
		}
	}
}

func TestUnsavedRevisionsStayInMemory(t *testing.T) {
	dir := t.TempDir()
	h := openWith(t, dir, "")
	labtest.Check(t, os.WriteFile(h.dir, nil, 0o600)) // a file where the folder should be
	for _, text := range []string{"a", "b"} {
		if err := h.Add(config.Source{Dir: "/etc/fwd", Text: []byte(text)}, ""); err == nil {
			t.Fatal("no error")
		}
	}
	labtest.Check(t, os.Remove(h.dir))
	expectRollback(t, h, "a")
	if list := openWith(t, dir, "").List(); len(list) != 2 || list[0].Number != 1 {
		t.Errorf("once the folder is usable, it holds %+v", list)
	}
}
