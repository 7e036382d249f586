package dispatch

import (
	"cmp"
	"context"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/upstream"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/panics"
)

// Connect opens a backend's connection for a job without a request, and sends it the preface. It
// returns either an attempt with a Stream, which the caller must close, or a fault. The attempt's
// context ends after a silence of Timeouts.Stream, or when the backend's connections must end.
//
// A retry has no budget, because a connection that failed has put no load on a backend.
func (t Target) Connect(ctx context.Context, j *Job, preface []byte) (*Attempt, *Fault) {
	j.pool, j.state, j.tried = t.pool, t.state(), j.triedStorage[:0]
	b, fault := j.pickByPolicy()
	for pause := time.Duration(0); b != nil; {
		a := j.begin(ctx, b)
		if err := panics.Catch(func() { a.connect(preface, pause) }); err != nil {
			a.fault = Panicked(err)
		}
		fault = a.fault
		if fault == nil {
			j.countHidden()
			return a, nil
		}
		j.replace(a)
		if len(j.tried) == j.state.tcp.Attempts || ctx.Err() != nil {
			break
		}
		if j.state.bySource {
			j.key = j.Client.String() // so that a client's connections also fail over together
		}
		b, pause = j.pickAgain(j.tried), 0
		if b == nil && j.meetsRestart(a) {
			b, pause = j.pickAgain(nil), time.Duration(len(j.tried))*min(restartPause, j.state.tcp.ConnectTimeout)
		}
	}
	return nil, fault
}

func (a *Attempt) connect(preface []byte, pause time.Duration) {
	j, b := a.job, a.backend
	a.beginStream()
	if pause > 0 {
		concurrent.Sleep(&a.ctx, pause, nil)
	}
	j.Backend = b.address(j.Conn.ListenPort)
	options := upstream.Options{Address: j.Backend, TLS: b.withServerName(j.state.streamTLS)}
	options.ConnectTimeout = j.state.tcp.ConnectTimeout
	var protocol string
	if j.Conn.TLS != nil {
		protocol = j.Conn.TLS.NegotiatedProtocol
	}
	var err error
	a.Stream, err = options.DialStream(&a.ctx, preface, protocol)
	if err != nil {
		a.fault = cmp.Or(a.CancelCause(), backendFault(&upstream.Failure{Err: err, Unsent: true}))
		if a.fault.isBackendFailure() {
			b.unreached.Add(1)
			a.countFailure(err.Error())
		}
		return
	}
	b.connected.Add(1)
	b.countSuccess()
	idle := j.Timeouts.Stream
	a.watchdog.responding.Store(true)
	a.watchdog.start(uptime(), config.HTTPTimeouts{Body: idle, Response: idle, Stream: idle}, false, &a.ctx)
}

// NoteHangUp shows in the status that the backend ended the stream without a byte. That ejects
// nothing, because a client can bring it about by sending nonsense.
func (a *Attempt) NoteHangUp() *Fault {
	a.backend.unreached.Add(1)
	a.noteFailure("it accepted the connection, and closed it without an answer")
	return HungUp
}

// beginStream lets the backend end the attempt, even while that connects.
func (a *Attempt) beginStream() {
	b := a.backend
	a.job.pool.streams.Add(1)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.streams == nil {
		b.streams = map[*Attempt]struct{}{}
	}
	b.streams[a] = struct{}{}
	if b.member.Load().State == pool.Ended { // since it was picked
		a.ctx.Cancel(backendEnded)
	}
}

func (a *Attempt) endStream() {
	if a.Stream != nil {
		a.Stream.Close()
	}
	a.job.pool.streams.Add(-1)
	a.backend.mu.Lock()
	defer a.backend.mu.Unlock()
	delete(a.backend.streams, a)
}
