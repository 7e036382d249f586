package control_test

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/loopback"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of TestInterleavedChangesKeepTheRules")
	seedCount = flag.Uint64("seeds", 2, "how many seeds it tries")
	stepCount = flag.Int("steps", 20, "how many steps it takes with each")
)

// The seed fixes the steps, but not how those that run at the same time interleave.
func TestInterleavedChangesKeepTheRules(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			m := newModel(t, seed)
			defer func() {
				if t.Failed() {
					t.Logf("to repeat: go test ./control -run Interleaved -seed %d -seeds 1 -steps %d\n%s", seed, *stepCount, strings.Join(m.story, "\n"))
				}
			}()
			steps := slices.Concat(m.smallSteps(), m.smallSteps(), m.largeSteps())
			for n := 0; n < *stepCount && !t.Failed(); n++ {
				m.tell("step %d", n+1)
				m.openStream()
				pick(m, steps)()
				m.checkRules()
			}
			m.stop(syscall.SIGTERM)
		})
	}
}

// smallSteps can be taken while a change is under way.
func (m *model) smallSteps() []func() {
	return []func(){m.toggleDrain, m.toggleBlock, m.toggleNodeDrain, m.toggleHealth, m.toggleLog}
}

func (m *model) largeSteps() []func() {
	return []func(){
		m.reload, m.reloadBySignal, m.refusedReload, m.stuckReload, m.racingReload, m.rollBack,
		m.upgradeBySignal, m.slowUpgrade, m.racingUpgrade, m.racingUpgrade, m.failingUpgrade,
		m.toggleDisk, m.outage, m.restart,
	}
}

func pick[T any](m *model, choices []T) T { return choices[m.random.IntN(len(choices))] }

func (m *model) toss() bool { return m.random.IntN(2) == 0 }

func (m *model) tell(format string, args ...any) {
	m.story = append(m.story, time.Now().Format("15:04:05.000 ")+fmt.Sprintf(format, args...))
}

// openStream keeps a few streams open, which in time belong to several processes.
func (m *model) openStream() {
	const kept = 5
	backend, client := pick(m, appBackends), pick(m, append([]string{sideClients[m.inForce%2]}, shakyClients...))
	if !m.allows(m.inForce, backend, client) {
		return
	}
	if len(m.streams) == kept {
		m.streams[0].Close()
		m.streams = m.streams[1:]
	}
	m.tell("  stream from %s to %s, in process %d", backend, client, m.current().PID)
	m.streams = append(m.streams, modelStream{m.streamTo(client, m.backends[backend]), client})
}

// order gives an order, or lifts it if it is in force. One that cannot be saved says so, and holds.
func (m *model) order(what string, inForce bool, give, lift func() error) {
	m.t.Helper()
	if inForce {
		what, give = "undo "+what, lift
	}
	m.tell("  %s", what)
	err := give()
	if m.mendDisk == nil || err == nil {
		check(m.t, err)
		return
	}
	m.expectRefusal(err, "a restart would undo that")
	m.unsaved, m.settling = true, true
}

func toggle(set map[string]bool, key string) {
	if set[key] {
		delete(set, key)
	} else {
		set[key] = true
	}
}

func (m *model) toggleDrain() {
	b := m.backends[pick(m, shakyBackends)]
	m.order("drain "+b.Name, m.drained[b.Name],
		func() error { return errorOf(m.Drain(m.t.Context(), "app", b.Address)) },
		func() error { return errorOf(m.Enable(m.t.Context(), "app", b.Address)) })
	toggle(m.drained, b.Name)
}

func (m *model) toggleBlock() {
	client := pick(m, shakyClients)
	m.order("block "+client, m.blocked[client],
		func() error { return errorOf(m.Block(m.t.Context(), client, 0)) },
		func() error { return errorOf(m.Unblock(m.t.Context(), client)) })
	toggle(m.blocked, client)
}

func (m *model) toggleNodeDrain() {
	m.order("drain the node", m.nodeDrained,
		func() error { return errorOf(m.DrainNode(m.t.Context())) },
		func() error { return errorOf(m.EnableNode(m.t.Context())) })
	m.nodeDrained = !m.nodeDrained
}

func (m *model) toggleHealth() {
	b := m.backends[pick(m, shakyBackends)]
	b.Fail.Store(!b.Fail.Load())
	m.tell("  %s fails its checks: %t", b.Name, b.Fail.Load())
	m.settling = true
}

func (m *model) toggleLog() {
	m.tell("  the log is blocked: %t", m.unblockLog == nil)
	if m.unblockLog == nil {
		m.unblockLog = m.BlockLog()
		return
	}
	m.unblockLog()
	m.unblockLog = nil
}

func (m *model) toggleDisk() {
	m.replaced = 0
	switch {
	case m.mendDisk != nil:
		m.tell("  mend state_dir")
		m.mendDisk()
		m.mendDisk, m.unsaved = nil, false
		m.toggleNodeDrain() // which also saves the earlier orders
	case m.toss():
		m.tell("  fill state_dir")
		m.current().SetDiskFull(true)
		m.mendDisk = func() { m.current().SetDiskFull(false) }
	default:
		m.tell("  put a file in the place of state_dir")
		aside := m.WriteFile("aside", "")
		m.mendDisk = func() {
			check(m.t, unix.Renameat2(unix.AT_FDCWD, aside, unix.AT_FDCWD, m.StateDir, unix.RENAME_EXCHANGE))
		}
		m.mendDisk()
	}
}

// outage fails every backend that the routes lead to, and then mends them.
func (m *model) outage() {
	m.tell("  every backend fails")
	m.stopTraffic()
	failed := map[*loopback.Backend]bool{}
	for _, b := range m.backends {
		failed[b] = b.Fail.Swap(true)
	}
	loopback.Eventually(m.t, func() error { return m.checkVerdict(false) })
	m.checkStreams(m.inForce)
	for b, was := range failed {
		b.Fail.Store(was)
	}
	m.settling = true
	m.checkRules()
	m.startTraffic()
}

// writeNext writes a new file, which is not in force yet.
func (m *model) writeNext(purpose string) {
	m.file += 1 + m.random.IntN(2)
	m.tell("  %s, with file %d", purpose, m.file)
	m.Write(m.version(m.file))
}

func (m *model) noteReloaded() { m.replaced, m.inForce = m.inForce, m.file }

func (m *model) reload() {
	m.writeNext("reload")
	check(m.t, errorOf(m.Reload(m.t.Context())))
	m.noteReloaded()
}

func (m *model) reloadBySignal() {
	m.writeNext("SIGHUP")
	m.current().Signal(syscall.SIGHUP)
	m.noteReloaded()
	m.settling = true
}

// writeBadFile writes a file that must be refused. undo brings back the good one.
func (m *model) writeBadFile(purpose string) (reason string, undo func()) {
	text, closeList := m.version(m.file+1), func() error { return nil }
	switch m.random.IntN(3) {
	case 0:
		text, reason = text+"\npols: {}", "pols"
	case 1:
		text, reason = text+fmt.Sprintf("\n  taken: {listen: %q, mode: http, pool: app}", m.Monitor), "address already in use"
	case 2:
		list, err := os.Create(filepath.Join(m.Dir, "half.list"))
		check(m.t, err)
		check(m.t, errorOf(list.WriteString("192.0.2.1\n")))
		text, reason, closeList = strings.Replace(text, sides[(m.file+1)%2]+".list", "half.list", 1), "open for writing", list.Close
	}
	m.tell("  %s, with a file that is refused for %q", purpose, reason)
	m.Write(text)
	return reason, func() {
		check(m.t, closeList())
		m.Write(m.version(m.file))
	}
}

func (m *model) expectRefusal(err error, reason string) {
	m.t.Helper()
	if err == nil || !strings.Contains(err.Error(), reason) {
		m.t.Fatalf("got %v, want a refusal for %q", err, reason)
	}
}

func (m *model) refusedReload() {
	reason, undo := m.writeBadFile("reload")
	defer undo()
	m.expectRefusal(m.whileSmallSteps(func() error { return errorOf(m.Reload(m.t.Context())) }), reason)
}

func (m *model) stuckReload() {
	m.writeNext("stuck reload")
	file := m.slowDownFile()
	reloaded := inBackground(func() error { return errorOf(m.Reload(m.t.Context())) })
	file.awaitReader()
	pick(m, m.smallSteps())()
	m.checkRules()
	m.tell("  the reload goes on")
	file.finish()
	check(m.t, <-reloaded)
	m.noteReloaded()
}

// whileSmallSteps makes a change, and takes a few small steps at about the same time.
func (m *model) whileSmallSteps(change func() error) error {
	result := inBackground(change)
	for range 4 {
		time.Sleep(time.Duration(m.random.IntN(20)) * time.Millisecond) // to meet the change at any of its stages
		pick(m, m.smallSteps())()
		m.checkStreams(m.file) // before a later step lifts the order
	}
	return <-result
}

func (m *model) racingReload() {
	m.writeNext("reload meanwhile")
	check(m.t, m.whileSmallSteps(func() error { return errorOf(m.Reload(m.t.Context())) }))
	m.noteReloaded()
}

func (m *model) rollBack() {
	if m.replaced == 0 {
		m.reload()
		m.checkRules()
	}
	m.tell("  roll back to file %d", m.replaced)
	err := errorOf(m.Rollback(m.t.Context(), 0))
	if err != nil && m.mendDisk != nil {
		m.expectRefusal(err, "not a directory") // the copy is out of reach
		return
	}
	check(m.t, err)
	m.inForce, m.replaced = m.replaced, 0
}

// noteUpgraded waits until another process answers.
func (m *model) noteUpgraded() {
	m.t.Helper()
	loopback.Eventually(m.t, func() error {
		if pid := m.MustStatus().PID; pid == m.current().PID {
			return fmt.Errorf("process %d still answers", pid)
		}
		return nil
	})
	m.processes = append(m.processes, m.Process())
	m.inForce, m.replaced = m.file, 0
	m.tell("  process %d has taken over", m.current().PID)
}

func (m *model) upgradeBySignal() {
	m.tell("  SIGUSR2") // after a rollback, this brings back the file
	m.current().Signal(syscall.SIGUSR2)
	m.noteUpgraded()
}

func (m *model) racingUpgrade() {
	m.writeNext("upgrade meanwhile")
	check(m.t, m.whileSmallSteps(func() error { return errorOf(m.Upgrade(m.t.Context(), "")) }))
	m.noteUpgraded()
}

func (m *model) slowUpgrade() {
	m.writeNext("slow upgrade")
	reloads, finish := m.MustStatus().Config.Reloads, m.beginSlowUpgrade()
	for range 2 {
		pick(m, m.smallSteps())()
		m.checkRules()
	}
	hangUp, fails := m.toss(), m.toss()
	m.tell("  SIGHUP: %t; the successor is killed: %t", hangUp, fails)
	if hangUp {
		m.current().Signal(syscall.SIGHUP)
	}
	if fails {
		m.Newest().Signal(syscall.SIGKILL)
		m.expectRefusal(finish(), "carries on")
	} else {
		check(m.t, finish())
		m.noteUpgraded()
	}
	if hangUp {
		loopback.Eventually(m.t, func() error {
			if state := m.MustStatus().Config; fails && state.Reloads == reloads || state.Reloads == 0 {
				return errors.New("the SIGHUP was lost")
			}
			return nil
		})
		m.inForce, m.replaced = m.file, 0
	}
}

func (m *model) failingUpgrade() {
	reason, undo := m.writeBadFile("upgrade")
	defer undo()
	m.expectRefusal(m.whileSmallSteps(func() error { return errorOf(m.Upgrade(m.t.Context(), "")) }), reason)
}

// stop ends the streams, and so the old processes, and then the one that answers.
func (m *model) stop(signal syscall.Signal) {
	m.stopTraffic()
	for _, s := range m.streams {
		s.Close()
	}
	m.streams = nil
	m.current().Signal(signal)
	for _, p := range m.processes {
		p.AwaitExit()
	}
}

func (m *model) restart() {
	if m.mendDisk != nil {
		m.toggleDisk()
	}
	if m.toss() {
		m.tell("  SIGTERM during an upgrade, and start")
		m.stopTraffic()
		stall := m.HoldSuccessor()
		m.current().Signal(syscall.SIGUSR2)
		stall.AwaitReached()
		successor := m.Newest()
		m.stop(syscall.SIGTERM)
		successor.AwaitExit()
		stall.Release()
	} else {
		m.tell("  SIGKILL, and start")
		m.stop(syscall.SIGKILL)
	}
	m.inForce, m.replaced = m.file, 0
	m.start()
}
