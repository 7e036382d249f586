package handover

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"os"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/process"
)

// Lingerers are the earlier processes that still have HTTP connections, as the process that
// serves sees them. Each has a link of its own, so none depends on another.
type Lingerers struct {
	pools  *pool.Manager
	orders *orders.Store
	access atomic.Pointer[Access]
	all    map[int]*lingerer // by PID; it never changes
	start  sync.Once
	// predecessor is among all, or nil.
	predecessor *lingerer
}

type lingerer struct {
	process *process.Process
	channel *channel
	sending sync.Mutex
	wake    chan struct{}
	gone    chan struct{} // closed when the link has ended
	// reported is closed at its first report, by when it has stopped accepting, or when it has gone.
	reported chan struct{}
}

func linkName(pid int) string { return fmt.Sprint("link ", pid) }

// InheritLingerers takes the links that the predecessor has prepared. Call it before Acquire.
func (o *Ownership) InheritLingerers(pools *pool.Manager, store *orders.Store) (*Lingerers, error) {
	l := &Lingerers{pools: pools, orders: store, all: map[int]*lingerer{}}
	if !o.Upgraded() {
		return l, nil
	}
	for _, pid := range o.Predecessor.Lingering {
		c, err := channelOn(o.InheritFile(linkName(pid)))
		if err != nil {
			return nil, err
		}
		p, err := process.Open(pid)
		if err != nil {
			return nil, err
		}
		l.all[pid] = &lingerer{process: p, channel: c, wake: make(chan struct{}, 1), gone: make(chan struct{}), reported: make(chan struct{})}
	}
	l.predecessor = l.all[o.Predecessor.pid]
	return l, nil
}

// AwaitPredecessor waits until the predecessor has stopped accepting, unless that hangs.
func (l *Lingerers) AwaitPredecessor() {
	if l.predecessor != nil {
		concurrent.Await(l.predecessor.reported, time.Second)
	}
}

// AllGone reports whether every lingerer has closed its connections. It never waits.
func (l *Lingerers) AllGone() bool {
	for _, one := range l.all {
		if !concurrent.Poll(one.gone) {
			return false
		}
	}
	return true
}

// SetAccess sets the rules that the next Update passes on.
func (l *Lingerers) SetAccess(access *Access) { l.access.Store(access) }

// Update has the lingerers told of the pools, orders and rules as they are now. It never waits.
// The first call also begins to count their requests, so it must follow Acquire.
func (l *Lingerers) Update() {
	l.start.Do(func() {
		for pid, one := range l.all {
			go l.instruct(one)
			go l.count(pid, one)
		}
	})
	for _, one := range l.all {
		concurrent.Notify(one.wake)
	}
}

func (l *Lingerers) instruct(to *lingerer) {
	var sentAccess *Access
	sentPosition := int64(-1)
	for {
		select {
		case <-to.gone:
			return
		case <-to.wake:
		}
		next := Instruction{Backends: new(l.pools.Directions())}
		if position := l.orders.Position(); position != sentPosition {
			next.Orders, sentPosition = l.orders.All(), position
		}
		to.instruct(next)
		if access := l.access.Load(); access != sentAccess {
			// It goes on its own and only if it differs, since long lists take time and memory.
			if !reflect.DeepEqual(access, sentAccess) {
				to.instruct(Instruction{Access: access})
			}
			sentAccess = access
		}
	}
}

func (one *lingerer) instruct(instruction Instruction) {
	data, err := json.Marshal(instruction)
	one.sending.Lock()
	defer one.sending.Unlock()
	if err == nil {
		_ = one.channel.send(msgInstruction, data) // count notices if the process has gone
	}
}

func (l *Lingerers) count(pid int, from *lingerer) {
	defer close(from.gone)
	defer from.channel.Close()
	defer l.pools.SetUsage(pid, nil)
	noteReport := sync.OnceFunc(func() { close(from.reported) })
	for {
		_, data, err := from.channel.receive(msgUsage)
		noteReport()
		if err != nil {
			return
		}
		var usage pool.Usage
		if err := json.Unmarshal(data, &usage); err == nil {
			l.pools.SetUsage(pid, &usage)
		}
	}
}

// sendLast sends a link's last message, with any descriptors, unless the lingerer hangs.
func (one *lingerer) sendLast(k messageType, rights []byte) {
	_ = one.channel.SetWriteDeadline(time.Now().Add(stepTimeout))
	one.sending.Lock()
	defer one.sending.Unlock()
	socket := one.channel.Conn.(*net.UnixConn)
	_, _, _ = socket.WriteMsgUnix(header(k, 0), rights, nil)
	_ = socket.CloseWrite()
}

// Stop tells the lingerers to stop, and waits until they have exited. It kills those that are
// still linked after timeout, since they would keep ports from the next start.
func (l *Lingerers) Stop(timeout time.Duration) {
	var stopping sync.WaitGroup
	for _, one := range l.all { // one whose link has ended may still be exiting
		stopping.Go(func() {
			deadline := time.Now().Add(timeout)
			one.sendLast(msgStop, nil)
			if !concurrent.Await(one.gone, time.Until(deadline)) {
				_ = one.process.Signal(unix.SIGKILL) // it runs as the same user
			}
			one.process.Await(stepTimeout)
		})
	}
	stopping.Wait()
}

// Close breaks the links that are left, which their other ends take for this process's death.
func (l *Lingerers) Close() {
	for _, one := range l.all {
		_ = one.channel.Close()
	}
}

// Move is a new link to a successor for this process, and one for each of its lingerers.
type Move struct {
	lingerers *Lingerers
	ends      map[int]*os.File // those that the successor does not inherit, by PID
	moving    sync.WaitGroup
}

// PrepareMove adds the successor's ends of the links to files, which the caller closes even
// after an error. The Move must be finished or cancelled.
func (l *Lingerers) PrepareMove(files map[string]*os.File) (*Move, error) {
	m := &Move{lingerers: l, ends: map[int]*os.File{}}
	for _, pid := range append(slices.Collect(maps.Keys(l.all)), os.Getpid()) {
		if one := l.all[pid]; one != nil && concurrent.Poll(one.gone) {
			continue
		}
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			m.Cancel()
			return nil, fmt.Errorf("make a link to the new process: %w", err)
		}
		m.ends[pid], files[linkName(pid)] = os.NewFile(uintptr(pair[0]), "link"), os.NewFile(uintptr(pair[1]), "link")
	}
	return m, nil
}

// PIDs is the manifest's Lingering.
func (m *Move) PIDs() []int { return slices.Sorted(maps.Keys(m.ends)) }

// Cancel leaves the lingerers linked to this process.
func (m *Move) Cancel() {
	for _, end := range m.ends {
		_ = end.Close()
	}
}

// Finish passes the lingerers on to a successor that forwards, and returns this process's own
// link. If the successor is of the first release, that is silent, and all of them go on alone.
func (m *Move) Finish(successor *Successor) *Link {
	link := new(Link)
	for pid, end := range m.ends {
		switch one := m.lingerers.all[pid]; {
		case one != nil:
			m.moving.Go(func() { one.move(end, successor.FirstRelease) })
		case successor.FirstRelease:
			_ = end.Close()
		default:
			if c, err := channelOn(end); err == nil {
				link = newLink(c)
			}
		}
	}
	return link
}

func (one *lingerer) move(end *os.File, alone bool) {
	defer end.Close()
	defer one.channel.Close()
	var rights []byte
	if !alone {
		rights = unix.UnixRights(int(end.Fd()))
	}
	one.sendLast(msgMove, rights)
}

// Wait returns once the lingerers have been told of Finish. This process must not exit before.
func (m *Move) Wait() { m.moving.Wait() }
