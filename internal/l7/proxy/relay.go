package proxy

import (
	"cmp"
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/l7/rawtcp"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

// hangUpTime tells a backend that turns a connection away from one that has tired of a silent client.
const hangUpTime = 3 * time.Second

var errPeerClosed = errors.New("the peer has closed the connection")

// relay copies bytes between two connections, until both directions have ended or either
// fails. An idle direction holds neither a goroutine nor a buffer. At its end the relay closes
// the attempt, finishes its owner and releases the client's connection.
type relay struct {
	*passage
	owner interface {
		allowed() bool
		finish()
	}
	attempt         *dispatch.Attempt
	client, backend httpmsg.Tunnel
	release         func()

	closing    concurrent.Waiter
	ended      atomic.Int32 // directions
	clientDone atomic.Bool  // the client has ended its side
	inputLeft  atomic.Bool  // a close may find unread bytes, and then it is a reset
	firstFault atomic.Pointer[dispatch.Fault]
}

// start copies what the client sends on the caller's goroutine, until that is idle.
func (r *relay) start() {
	r.closing = concurrent.AfterFunc(r.attempt.Context(), r.cut)
	go r.run(false)
	r.run(true)
}

func (r *relay) cut() {
	r.client.Close()
	r.backend.Close()
}

// run copies in one direction until that is idle or has ended.
func (r *relay) run(inbound bool) {
	to, from := r.client, r.backend
	if inbound {
		to, from = from, to
	}
	var err error
	if panicked := panics.Catch(func() { err = r.copy(to, from, inbound) }); panicked != nil {
		err = dispatch.Panicked(panicked)
	}
	if err == nil {
		from.Park(func() { r.run(inbound) })
		return
	}
	r.noteEnd(err, inbound)
	if httpmsg.IsEOF(err) {
		err = writeError(to.CloseWrite())
	}
	if fault, ok := errors.AsType[*dispatch.Fault](err); ok {
		r.firstFault.CompareAndSwap(nil, fault)
	}
	// A peer that cannot be written to may have sent more, which the other direction passes on first.
	if errors.Is(err, errPeerClosed) {
		r.inputLeft.Store(true)
	} else if err != nil {
		r.cut()
	}
	if both := r.ended.Add(1) == 2; both {
		panics.Contain(r.done)
	}
}

// noteEnd finds a backend that hangs up on a stream without a word, as a port forwarder does whose
// server is dead. It runs before an end is passed on, and so before the other side can respond to it.
func (r *relay) noteEnd(err error, inbound bool) {
	if inbound {
		r.clientDone.Store(!errors.Is(err, errPeerClosed))
		return
	}
	fault, _ := errors.AsType[*dispatch.Fault](err)
	byBackend := httpmsg.IsEOF(err) || fault != nil && fault.Cause == dispatch.BackendGone.Cause
	first := !r.clientDone.Load() && r.attempt.Context().Err() == nil
	if r.job.Request == nil && r.bytesOut == 0 && byBackend && first && time.Since(r.passage.start) <= hangUpTime {
		r.firstFault.CompareAndSwap(nil, r.attempt.NoteHangUp())
	}
}

func (r *relay) done() {
	defer r.release()
	defer r.owner.finish()
	defer r.attempt.Close()
	if r.inputLeft.Load() {
		r.client.AwaitDelivery()
		r.backend.AwaitDelivery()
	}
	r.closing.Stop()
	r.fault = cmp.Or(r.attempt.CancelCause(), r.firstFault.Load())
}

// copy returns nil when from is idle. It splices once data comes faster than a buffer takes it.
func (r *relay) copy(to, from httpmsg.Tunnel, inbound bool) error {
	buffer := httpmsg.NewBuffer()
	defer buffer.Release()
	for maySplice := true; ; {
		n, err := from.Read(buffer[:])
		if n > 0 {
			if err := r.admit(n, inbound); err != nil {
				return err
			}
			if !inbound && r.bytesOut == int64(n) && plain(to) != nil && plain(from) != nil {
				plain(to).HoldForFIN(plain(from)) // a first answer is often the last
			}
			if _, err := to.Write(buffer[:n]); err != nil {
				return writeError(err)
			}
		}
		if err != nil {
			return readError(err, to, inbound)
		} else if n == 0 {
			return nil
		}
		if n == len(buffer) && maySplice {
			maySplice, err = r.splice(plain(to), plain(from), inbound)
			if err != nil {
				return err
			}
		}
	}
}

func plain(t httpmsg.Tunnel) *rawtcp.Stream {
	if s, ok := t.(interface{ Plain() *rawtcp.Stream }); ok {
		return s.Plain()
	}
	return nil
}

// splice passes on what has arrived, and reports whether it is worth another call. A paced
// service copies instead, because a pipe's large pieces would hold up its other clients.
func (r *relay) splice(to, from *rawtcp.Stream, inbound bool) (again bool, err error) {
	if to == nil || from == nil || r.service.Access.Bandwidth() != nil {
		return true, nil
	}
	pipe := rawtcp.NewPipe()
	defer pipe.Release()
	for pipe != nil && r.service.Access.Bandwidth() == nil {
		n, err := pipe.Fill(from)
		if err != nil {
			return false, readError(err, to, inbound)
		} else if n == 0 {
			break
		}
		if err := r.admit(n, inbound); err != nil {
			return false, err
		}
		r.service.Counters.spliced.Add(uint64(n))
		if err := pipe.Empty(to); err != nil {
			return false, writeError(err)
		}
	}
	return pipe != nil, nil
}

// admit checks, paces and counts a piece before it is passed on.
func (r *relay) admit(size int, inbound bool) error {
	if !r.owner.allowed() {
		return denied
	}
	if err := r.service.pace(r.attempt.Context(), size, nil); err != nil {
		return err
	}
	r.attempt.MarkProgress()
	if inbound {
		r.attempt.CountBytes(size, 0)
		r.countIn(size)
	} else {
		r.attempt.CountBytes(0, size)
		r.countOut(size)
	}
	return nil
}

func writeError(err error) error {
	if errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.ENOTCONN) {
		return errPeerClosed
	}
	return err
}

// readError names the side that broke off. What it sent before a reset is delivered first.
func readError(err error, to httpmsg.Tunnel, inbound bool) error {
	if httpmsg.IsEOF(err) || errors.Is(err, net.ErrClosed) {
		return err
	} else if errors.Is(err, syscall.ECONNRESET) {
		to.AwaitDelivery()
	}
	fault := *dispatch.BackendGone
	if inbound {
		fault = *dispatch.ClientGone
	}
	fault.Err = err
	return &fault
}
