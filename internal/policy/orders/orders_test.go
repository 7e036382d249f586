package orders

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const network = "203.0.113.0/24"

// inSamples is what the samples of both formats hold.
var inSamples = []string{
	"block 198.51.100.7/32 2026-01-01 11:00", "block 2001:db8:bad::/48 0001-01-01 00:00", "block 203.0.113.0/24 2026-01-01 13:00",
	"drain api [2001:db8::7]:443 2026-03-01 12:05", "drain web 192.0.2.2:8080 2026-03-01 12:01", "node_drain  0001-01-01 00:00",
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func inForce(s *Store) (list []string) {
	for _, o := range s.All() {
		if o.inForce() {
			list = append(list, fmt.Sprint(o.Kind, " ", o.Key, " ", o.Deadline.UTC().Format("2006-01-02 15:04")))
		}
	}
	slices.Sort(list)
	return list
}

func expect(t *testing.T, s *Store, want ...string) {
	t.Helper()
	if got := inForce(s); !slices.Equal(got, want) {
		t.Fatalf("in force: %q, want %q", got, want)
	}
}

func copyOf(t *testing.T, sample string) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", sample))))
	return dir
}

func open(dir string) *Store { return Open(dir, func(string, error) {}) }

// run does what a process would with the orders in dir.
func run(t *testing.T, dir string, do func(*Store)) {
	t.Helper()
	s := open(dir)
	s.StartSaving()
	defer s.Close()
	do(s)
	must(t, s.Await())
}

func files(dir string) string {
	var names []string
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return strings.Join(names, " ")
}

func TestFormatV1IsWrittenAsItIsRead(t *testing.T) {
	s := open("testdata/v1")
	expect(t, s, inSamples...)
	written, err := encode(s.All())
	sample, _ := os.ReadFile("testdata/v1/" + fileName)
	if err != nil || string(written[fileName]) != string(sample) {
		t.Errorf("%v; wrote %s", err, written[fileName])
	}
}

func TestReleasedFilesAreMigratedWhereverThatStops(t *testing.T) {
	released := []string{blocksName, drainsName, nodeDrainName}
	for step, crash := range [][]string{nil, {fileName}, released[:0], released[:1], released[:2]} {
		dir := copyOf(t, "released")
		if step > 0 { // put back what the migration had yet to remove, and remove what it had yet to write
			run(t, dir, func(*Store) {})
			must(t, os.CopyFS(dir, os.DirFS("testdata/released")))
		}
		for _, name := range crash {
			must(t, os.Remove(filepath.Join(dir, name)))
		}
		before := files(dir)
		expect(t, open(dir), inSamples...)
		if files(dir) != before {
			t.Errorf("Open has changed the folder to %s", files(dir))
		}
		run(t, dir, func(*Store) {})
		expect(t, open(dir), inSamples...)
		if got := files(dir); got != "orders.copy.json orders.json orders.lock" {
			t.Errorf("after step %d the folder holds %s", step, got)
		}
	}
}

func TestAStaleReleasedFileUndoesNothing(t *testing.T) {
	dir := copyOf(t, "released")
	run(t, dir, func(s *Store) {
		s.Put(Order{Kind: Block, Key: "2001:db8:bad::/48", Deadline: time.Now()})
		s.Expire(Block, time.Now().AddDate(100, 0, 0))
		for _, o := range s.All() {
			s.Lift(o.Kind, o.Key)
		}
	})
	must(t, os.CopyFS(dir, os.DirFS("testdata/released")))
	marker, yesterday := filepath.Join(dir, nodeDrainName), time.Now().AddDate(0, 0, -1)
	must(t, os.Chtimes(marker, yesterday, yesterday))
	s := open(dir)
	s.Expire(Block, time.Now().AddDate(100, 0, 0))
	expect(t, s)

	// The first release has run since, and was told to drain the node.
	must(t, os.Chtimes(marker, time.Time{}, time.Now().Add(time.Minute)))
	if !open(dir).NodeDrained() {
		t.Error("a newer order was ignored")
	}
}

func TestAReleasedPredecessorIsBelievedOverStaleFiles(t *testing.T) {
	dir := copyOf(t, "v1")
	must(t, os.CopyFS(dir, os.DirFS("testdata/released")))
	must(t, os.Remove(filepath.Join(dir, nodeDrainName)))
	s, at := open(dir), time.Date(2026, 5, 1, 0, 0, 0, 0, time.UTC)
	s.InheritReleased([]ReleasedDrain{{"db", "db.example", "192.0.2.9", at, at}})
	expect(t, s, slices.Concat(inSamples[:3], []string{"drain db 192.0.2.9 2026-05-01 00:00"})...)
}

func TestExportLeavesOnlyTheReleasedFiles(t *testing.T) {
	dir := copyOf(t, "v1")
	run(t, dir, func(s *Store) { must(t, s.Export(true)) })
	expect(t, open(dir), inSamples...)
	if got := files(dir); got != "blocks.json drains.json node-drained.json orders.lock" {
		t.Errorf("the folder holds %s", got)
	}
}

func TestDamageLosesNothingOrIsReportedUntilTheFileIsDeleted(t *testing.T) {
	data, err := os.ReadFile("testdata/v1/" + fileName)
	must(t, err)
	sample := string(data)
	for _, text := range []string{"", "{}", sample[:200], `{"version": 2, "orders": 7}`, strings.Replace(sample, "203.0.113", "203.0.112", 1)} {
		synctest.Test(t, func(t *testing.T) {
			dir := copyOf(t, "v1")
			run(t, dir, func(*Store) {}) // the sample has no twin
			damage := func(name string) { must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600)) }
			for _, name := range []string{fileName, copyName} { // the first is mended before the second is needed
				damage(name)
				run(t, dir, func(s *Store) {
					expect(t, s, inSamples...)
					must(t, s.Lost())
				})
			}
			damage(fileName)
			damage(copyName)
			must(t, os.WriteFile(filepath.Join(dir, blocksName), []byte(`{"version": 1, "blocks": [{"prefix": "10.0.0.1/8"}]}`), 0o600))
			if open(dir).Lost() == nil || strings.Contains(files(dir), "unreadable") {
				t.Errorf("%q: the loss is hidden, or Open has written: %s", text, files(dir))
			}
			run(t, dir, func(*Store) {})
			run(t, dir, func(s *Store) {
				aside, _ := filepath.Glob(filepath.Join(dir, "*.unreadable-*"))
				if len(aside) != 3 || s.Lost() == nil {
					t.Fatalf("%q: after a restart, %v are set aside, and the loss is %v", text, aside, s.Lost())
				}
				must(t, errors.Join(os.Remove(aside[0]), os.Remove(aside[1]), os.Remove(aside[2])))
				time.Sleep(retryInterval + time.Second)
				must(t, s.Lost())
			})
		})
	}
}

func TestAFailedSaveIsReportedAndRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "state")
		must(t, os.WriteFile(dir, nil, 0o600))
		run(t, dir, func(s *Store) {
			must(t, errors.Join(s.Await(), s.Unsaved(), s.Lost())) // there is nothing to save yet
			s.Put(Order{Kind: NodeDrain})
			if s.Await() == nil || s.Unsaved() == nil || !s.NodeDrained() {
				t.Fatal("the failure was hidden, or undid the drain")
			}
			must(t, os.Remove(dir))
			time.Sleep(retryInterval + time.Second)
			if s.Unsaved() != nil || !open(dir).NodeDrained() {
				t.Fatal("it was not tried again:", s.Unsaved())
			}
		})
		for path, want := range map[string]os.FileMode{dir: 0o700, filepath.Join(dir, fileName): 0o600} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
				t.Errorf("%s: %v, %v", path, info, err)
			}
		}
	})
}

func TestASuccessorWritesOnlyAfterItsPredecessor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		next := open(dir)
		run(t, dir, func(s *Store) {
			s.Put(Order{Kind: NodeDrain})
			must(t, s.Await())
			next.Replace(s.All())
			next.StartSaving()
			next.Lift(NodeDrain, "")
			time.Sleep(time.Second)
			s.Put(Order{Kind: Block, Key: network}) // stands for a write that is late
		})
		must(t, next.Await())
		next.Close()
		expect(t, open(dir))
	})
}

func TestStoresAgreeInWhateverSequenceTheyMerge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // the clock stands still, so versions collide
		random, stores := rand.New(rand.NewPCG(1, 2)), []*Store{New(), New(), New()}
		for range 100 {
			for range 6 {
				s, key := stores[random.IntN(3)], fmt.Sprintf("10.0.0.%d/32", random.IntN(2))
				if random.IntN(2) == 0 {
					s.Put(Order{Kind: Block, Key: key, Deadline: time.Now().Add(time.Duration(random.IntN(9)) * time.Hour)})
				} else {
					s.Lift(Block, key)
				}
			}
			for range 2 {
				for i, s := range stores {
					s.Merge(stores[(i+1)%3].All())
				}
			}
			expect(t, stores[1], inForce(stores[0])...)
			expect(t, stores[2], inForce(stores[0])...)
		}
	})
}

func TestALiftBeatsAnOrderFromAFasterClockAndAnExpiryNoRenewal(t *testing.T) {
	ahead := []Order{{Kind: NodeDrain, Version: time.Now().Add(time.Hour).UnixMicro()}}
	s, peer := New(), New()
	s.Merge(ahead)
	s.Lift(NodeDrain, "")
	s.Put(Order{Kind: Block, Key: network, Deadline: time.Now()})
	peer.Merge(s.All())
	peer.Put(Order{Kind: Block, Key: network})
	s.Expire(Block, time.Now())
	s.Merge(append(peer.All(), ahead...))
	expect(t, s, "block "+network+" 0001-01-01 00:00")
}

func TestTombstonesAreBounded(t *testing.T) {
	s, now := New(), time.Now()
	s.Put(Order{Kind: NodeDrain})
	for n := range maxTombstones + 5 {
		s.Merge([]Order{{Kind: "later", Key: fmt.Sprint(n), Lifted: now.Add(-time.Duration(n) * time.Second)}})
	}
	s.forgetTombstones(now)
	if got := len(s.All()); got != 1+maxTombstones {
		t.Errorf("%d entries are left", got)
	}
	s.forgetTombstones(now.Add(tombstoneAge))
	if got := s.All(); len(got) != 2 || !s.NodeDrained() {
		t.Errorf("%d entries are left", len(got))
	}
}

func FuzzDecode(f *testing.F) {
	for _, name := range []string{"v1/" + fileName, "released/" + drainsName, "released/" + blocksName} {
		data, err := os.ReadFile("testdata/" + name)
		must(f, err)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, decode := range []func([]byte) ([]Order, error){decode, decodeReleased} {
			all, err := decode(data)
			for _, o := range all {
				if err == nil && (o.Kind == Block && !o.Blocked().IsValid() || o.Kind == Drain && o.Deadline.IsZero()) {
					t.Errorf("accepted %+v", o)
				}
			}
		}
	})
}
