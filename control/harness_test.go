package control_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/loopback"
)

func TestMain(m *testing.M) { loopback.Main(m) }

// rig is a running fwd whose service web has the pool app, with the checked backends a and b.
type rig struct {
	*loopback.Fwd
	t    *testing.T
	a, b *loopback.Backend
}

// newRig also makes the test parallel.
func newRig(t *testing.T, poolKeys, serviceKeys string) *rig {
	t.Helper()
	t.Parallel()
	r := &rig{t: t, a: loopback.NewBackend(t, "a"), b: loopback.NewBackend(t, "b"), Fwd: loopback.New(t)}
	r.Write(r.config(poolKeys, serviceKeys)).Start()
	return r
}

// config takes further keys as the inside of two YAML flow mappings.
func (r *rig) config(poolKeys, serviceKeys string) string {
	return fmt.Sprintf("pools: {app: {backends: [%s, %s], %s, %s}}\nservices: {web: {listen: %q, mode: http, pool: app, %s}}",
		r.a.Address, r.b.Address, loopback.Health, poolKeys, r.Address, serviceKeys)
}

// checkServedBy fails unless a few new requests get exactly these answers, given in order.
func (r *rig) checkServedBy(want ...string) error {
	var got []string
	for range 6 {
		answer, err := loopback.Get("", r.Address)
		if err != nil {
			return err
		}
		got = append(got, answer)
	}
	slices.Sort(got)
	if got := slices.Compact(got); !slices.Equal(got, want) {
		return fmt.Errorf("the answers are %q, want %q", got, want)
	}
	return nil
}

func (r *rig) awaitServedBy(want ...string) {
	r.t.Helper()
	loopback.Eventually(r.t, func() error { return r.checkServedBy(want...) })
}

// streamFrom opens a stream from one backend.
func (r *rig) streamFrom(b *loopback.Backend) *loopback.Stream {
	r.t.Helper()
	return r.streamTo("", b)
}

// streamTo is streamFrom for a client with another loopback address.
func (r *rig) streamTo(client string, b *loopback.Backend) (s *loopback.Stream) {
	r.t.Helper()
	loopback.Eventually(r.t, func() (err error) {
		s, err = loopback.OpenStream(r.t, client, r.Address)
		if err == nil && s.Backend != b.Name {
			s.Close()
			return fmt.Errorf("no stream comes from %s", b.Name)
		}
		return err
	})
	return s
}

// beginSlowUpgrade starts an upgrade whose successor hangs. finish lets it go on, and returns
// the upgrade's result.
func (r *rig) beginSlowUpgrade() (finish func() error) {
	r.t.Helper()
	stall := r.HoldSuccessor()
	result := inBackground(func() error { return errorOf(r.Upgrade(r.t.Context(), "")) })
	stall.AwaitReached()
	return func() error {
		stall.Release()
		return <-result
	}
}

// slowFile is a pipe in the place of the configuration file. Its reader waits for finish, but
// no longer than five seconds.
type slowFile struct {
	r    *rig
	pipe *os.File
	text []byte
}

// slowDownFile puts a pipe in the file's place, which will give the same text.
func (r *rig) slowDownFile() slowFile {
	r.t.Helper()
	text, err := os.ReadFile(r.File)
	check(r.t, err)
	check(r.t, errors.Join(os.Remove(r.File), unix.Mkfifo(r.File, 0o600)))
	pipe, err := os.OpenFile(r.File, os.O_RDWR, 0)
	check(r.t, err)
	r.t.Cleanup(func() { pipe.Close() })
	check(r.t, errorOf(pipe.WriteString("\n")))
	return slowFile{r, pipe, text}
}

// awaitReader also puts the file back, for later readers.
func (f slowFile) awaitReader() {
	f.r.t.Helper()
	loopback.Eventually(f.r.t, func() error {
		unread, err := unix.IoctlGetInt(int(f.pipe.Fd()), unix.TIOCINQ)
		if unread > 0 {
			return errors.New("nothing reads the file")
		}
		return err
	})
	f.r.WriteFile(filepath.Base(f.r.File), string(f.text))
}

func (f slowFile) finish() {
	f.r.t.Helper()
	check(f.r.t, errors.Join(errorOf(f.pipe.Write(f.text)), f.pipe.Close()))
}

func inBackground(do func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- do() }()
	return result
}

func errorOf[T any](_ T, err error) error { return err }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
