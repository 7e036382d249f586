package flowsync

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"example.com/fwd/internal/worker/flowrecord"
)

const (
	heartbeat = time.Second
	// patience ends a connection that has stalled.
	patience = 10 * time.Second
)

// Admit shakes hands with a peer that has dialled. The caller closes conn.
func (f *Feed) Admit(ctx context.Context, conn net.Conn, secure *tls.Config) (serve func() error, err error) {
	peer := tls.Server(conn, secure)
	var wish [1]byte
	_ = conn.SetDeadline(time.Now().Add(patience)) // if that fails, so does the handshake
	if err = peer.HandshakeContext(ctx); err == nil {
		_, err = io.ReadFull(peer, wish[:])
	}
	if err == nil && wish[0] != wantOwn && wish[0] != wantCopiesToo {
		err = errors.New("the peer asks for something unknown")
	}
	if err != nil {
		f.Rejected.Add(1)
		return nil, err
	}
	return func() error { return f.serve(ctx, peer, wish[0] == wantCopiesToo) }, nil
}

// session is one peer's connection.
type session struct {
	*Feed
	*subscriber
	conn net.Conn
}

func (f *Feed) serve(ctx context.Context, conn *tls.Conn, withCopies bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.NetConn().Close() })
	s := session{f, &subscriber{waiting: make(chan struct{}, 1), cancel: cancel}, conn}
	f.mu.Lock()
	f.subscribers[s.subscriber] = true
	f.mu.Unlock()
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.subscribers, s.subscriber)
	}()

	err := s.catchUp(withCopies)
	for ticker := time.NewTicker(heartbeat); err == nil; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.waiting:
			err = s.flush()
		case <-ticker.C:
			err = s.write(appendFrame(nil, kindNotices, nil))
		}
	}
	return err
}

// catchUp sends the whole table, and between its batches the changes. It leaves
// out a flow that the ledger lacks: the feed will either announce it, or would
// never report its end.
func (s session) catchUp(withCopies bool) error {
	var notices []flowrecord.SyncMessage
	var frame []byte
	err := s.table.Walk(func(records []flowrecord.Record) error {
		notices = notices[:0]
		s.mu.Lock()
		for i := range records {
			switch r := &records[i]; {
			case r.Replica && withCopies:
				notices = append(notices, flowrecord.SyncMessage{Record: *r, Op: flowrecord.Relayed})
			case roleOf(r) >= owned && s.ledger.Items[r.Slot].owns(&r.Key):
				notices = append(notices, flowrecord.SyncMessage{Record: *r, Op: flowrecord.Renewed})
			}
		}
		s.mu.Unlock()
		frame = appendFrame(frame[:0], kindNotices, notices)
		if err := s.write(frame); err != nil {
			return err
		}
		return s.flush()
	})
	if err != nil {
		return err
	}
	return s.write(appendFrame(nil, kindCaughtUp, nil))
}

// flush sends the frames that wait now, and not those that come meanwhile.
func (s session) flush() error {
	s.mu.Lock()
	frames := s.frames
	s.frames = nil
	s.mu.Unlock()
	for _, frame := range frames {
		if err := s.write(frame); err != nil {
			return err
		}
		s.mu.Lock()
		s.backlog -= len(frame)
		s.mu.Unlock()
	}
	return nil
}

func (s session) write(frame []byte) error {
	_ = s.conn.SetWriteDeadline(time.Now().Add(patience)) // if that fails, so does the write
	_, err := s.conn.Write(frame)
	if err == nil {
		s.Sent.Add(uint64(len(frame) / noticeSize))
	}
	return err
}
