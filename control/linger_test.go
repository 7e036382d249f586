package control_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/lab/loopback"
)

// lingerWith leaves a process behind that has a stream from b.
func (r *rig) lingerWith(b *loopback.Backend) (*loopback.Stream, loopback.Process) {
	r.t.Helper()
	stream, process := r.streamFrom(b), r.Process()
	r.upgrade()
	return stream, process
}

func (r *rig) checkBackend(b *loopback.Backend, state string, open int) error {
	found, err := r.Backends(r.t.Context(), "app", b.Address)
	if err == nil && (found[0].State != state || found[0].OpenFlows != open) {
		return fmt.Errorf("%s is %s with %d open, want %s with %d", b.Name, found[0].State, found[0].OpenFlows, state, open)
	}
	return err
}

func (r *rig) awaitBackend(b *loopback.Backend, state string, open int) {
	r.t.Helper()
	loopback.Eventually(r.t, func() error { return r.checkBackend(b, state, open) })
}

func awaitCut(t *testing.T, streams ...*loopback.Stream) {
	t.Helper()
	for i, s := range streams {
		loopback.Eventually(t, func() error {
			if s.Err() == nil {
				return fmt.Errorf("stream %d goes on", i)
			}
			return nil
		})
	}
}

func TestADrainCountsTheStreamsOfEveryLingeringProcess(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	first, _ := r.lingerWith(r.a)
	second, middle := r.lingerWith(r.a)
	third := r.streamFrom(r.a)
	check(t, errorOf(r.Drain(t.Context(), "app", r.a.Address)))
	r.upgrade()
	check(t, r.checkBackend(r.a, "draining", 3)) // at once
	second.Close()
	middle.AwaitExit() // the oldest does not depend on it
	r.awaitBackend(r.a, "draining", 2)
	third.Close()
	r.awaitBackend(r.a, "draining", 1)
	check(t, first.Flowing())
	first.Close()
	r.awaitBackend(r.a, "drained", 0)
}

func TestABackendIsNotDrainedUntilALingeringProcessHasHeard(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	_, old := r.lingerWith(r.b)
	defer old.Signal(syscall.SIGCONT)
	for range 2 { // the second time, the last report says that a is out of use
		old.Signal(syscall.SIGSTOP)
		check(t, errorOf(r.Enable(t.Context(), "app", r.a.Address)))
		check(t, errorOf(r.Drain(t.Context(), "app", r.a.Address)))
		check(t, r.checkServedBy("b"))
		check(t, r.checkBackend(r.a, "draining", 0))
		old.Signal(syscall.SIGCONT)
		r.awaitBackend(r.a, "drained", 0)
	}
}

func TestLingeringProcessesEndWhatTheSuccessorEnds(t *testing.T) {
	for name, end := range map[string]func(*rig) error{
		"drain": func(r *rig) error {
			return errors.Join(r.Apply(r.config("drain_timeout: 50ms", "")), errorOf(r.Drain(r.t.Context(), "app", r.a.Address)))
		},
		"removal": func(r *rig) error {
			return r.Apply(strings.Replace(r.config("drain_timeout: 50ms", ""), r.a.Address+", ", "", 1))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "policy: round_robin", "")
			kept := r.streamFrom(r.b)
			first, _ := r.lingerWith(r.a)
			second, _ := r.lingerWith(r.a)
			check(t, end(r))
			awaitCut(t, first, second)
			check(t, kept.Flowing())
		})
	}
}

func TestEnablingABackendSparesItsStreamInALingeringProcess(t *testing.T) {
	r := newRig(t, "policy: round_robin, drain_timeout: 3s", "")
	spared, witness := r.streamFrom(r.a), r.streamFrom(r.b)
	stall := r.beginSlowUpgrade()
	check(t, errors.Join(errorOf(r.Drain(t.Context(), "app", r.a.Address)), errorOf(r.Drain(t.Context(), "app", r.b.Address))))
	check(t, stall())
	check(t, errorOf(r.Enable(t.Context(), "app", r.a.Address)))
	if spared.Err() != nil {
		t.Skip("the upgrade took longer than the drain")
	}
	awaitCut(t, witness)
	check(t, spared.Flowing())
}

func TestALateRequestFindsABackendThatTheSuccessorHasReplaced(t *testing.T) {
	r := newRig(t, "", "")
	witness, err := loopback.OpenStream(t, blockedClient, r.Address)
	check(t, err)
	conn, err := net.Dial("tcp", r.Address)
	check(t, err)
	defer conn.Close()
	_, err = fmt.Fprint(conn, "GET / HTTP/1.1\r\n")
	check(t, err)
	check(t, errorOf(loopback.Get("", r.Address))) // so the earlier connection has been accepted
	r.Write(strings.Replace(r.config("", ""), r.a.Address+", "+r.b.Address, loopback.NewBackend(t, "c").Address, 1))
	r.upgrade()
	check(t, errorOf(r.Block(t.Context(), blockedClient, 0)))
	awaitCut(t, witness) // so the old process has its directions
	_, err = fmt.Fprint(conn, "Host: example.com\r\n\r\n")
	check(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Error("the answer is", response.Status)
	}
}

func TestLingeringProcessesCutClientsThatAreDeniedLater(t *testing.T) {
	r := newRig(t, "", "")
	var streams [4][]*loopback.Stream // by client
	for _, rules := range []string{"", "deny: [127.0.0.10]"} {
		for i := range streams {
			s, err := loopback.OpenStream(t, fmt.Sprint("127.0.0.1", i), r.Address)
			check(t, err)
			streams[i] = append(streams[i], s)
		}
		r.Write(r.config("", rules))
		r.upgrade()
	}
	awaitCut(t, streams[0]...) // by the successor's own file
	check(t, errorOf(r.Block(t.Context(), "127.0.0.11", 0)))
	awaitCut(t, streams[1]...)
	check(t, r.Apply(strings.Replace(r.config("", "deny_file: "+r.WriteFile("list", "127.0.0.12\n")), "{web:", "{renamed:", 1)))
	awaitCut(t, streams[2]...)
	check(t, errors.Join(streams[3][0].Flowing(), streams[3][1].Flowing()))
}

func TestALingeringProcessKeepsToTheBandwidthInForce(t *testing.T) {
	r := newRig(t, "", "")
	const size, burst = 600_000, 250 * time.Millisecond // at 8 Mbit/s a byte takes a microsecond
	begin := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/late" && http.NewResponseController(w).Flush() == nil {
			select {
			case <-begin:
				_, _ = w.Write(make([]byte, size))
			case <-req.Context().Done():
			}
		}
	}))
	t.Cleanup(func() { _ = server.Config.Close() })
	file := func(keys string) string {
		return fmt.Sprintf("pools: {app: {backends: %s}, late: {backends: %s}}\nservices: {web: {listen: %q, mode: http, pool: app, routes: {match: {path: /late}, pool: late}, %s}}",
			r.a.Address, server.Listener.Addr(), r.Address, keys)
	}
	check(t, r.Apply(file("rate_limits: {bandwidth: 8Gbit/s}")))
	response, err := http.Get("http://" + r.Address + "/late")
	check(t, err)
	defer response.Body.Close()
	denied := r.streamTo("127.0.0.10", r.a)
	r.Write(file("rate_limits: {bandwidth: 8Mbit/s}, deny: 127.0.0.10"))
	r.upgrade()
	awaitCut(t, denied) // so it has heard
	began := time.Now()
	close(begin)
	got, err := io.Copy(io.Discard, response.Body)
	if took := time.Since(began); got != size || took+burst < size*time.Microsecond*9/10 {
		t.Errorf("%d bytes passed in %s: %v", got, took, err)
	}
}

func TestACleanStopWaitsForTheLingeringProcesses(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	stream, old := r.lingerWith(r.a)
	r.upgrade()
	last := r.Process()
	last.Signal(syscall.SIGTERM)
	r.AwaitLog("the service is stopping")
	check(t, stream.Flowing())
	if !last.Running() {
		t.Error("the stop has not waited")
	}
	stream.Close()
	last.AwaitExit()
	if old.Running() || strings.Contains(r.Log(), "has died") {
		t.Error("the old process runs on, or saw a crash")
	}
}

func TestALingeringProcessNoticesTheDeathOfTheOneThatServes(t *testing.T) {
	r := newRig(t, "policy: round_robin", "")
	stream, _ := r.lingerWith(r.a)
	_, middle := r.lingerWith(r.a)
	mend := r.FailSuccessors()
	if err := errorOf(r.Upgrade(t.Context(), "")); err == nil {
		t.Fatal("the upgrade did not fail")
	}
	mend()
	middle.Signal(syscall.SIGKILL)
	r.awaitBackend(r.a, "up", 1)
	check(t, stream.Flowing())
	if strings.Contains(r.Log(), "has died") {
		t.Error("a failed upgrade, or the death of another lingering process, was taken for a crash")
	}
	r.crash()
	r.AwaitLog("has died")
}
