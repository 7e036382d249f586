package flowsync

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net"
	"time"

	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	heartbeatInterval = time.Second
	// stallTimeout ends a connection that makes no progress.
	stallTimeout = 10 * time.Second
)

// Accept runs the TLS handshake with a peer that has connected, and reads its request. serve then
// sends flows until ctx ends or the connection fails. The caller closes conn.
func (f *Feed) Accept(ctx context.Context, conn net.Conn, config *tls.Config, histories func() *plan.Histories) (serve func() error, err error) {
	peer := tls.Server(conn, config)
	var request [1]byte
	_ = conn.SetDeadline(time.Now().Add(stallTimeout)) // if that fails, so does the handshake
	if err = peer.HandshakeContext(ctx); err == nil {
		_, err = io.ReadFull(peer, request[:])
	}
	if err == nil && request[0] != requestOwned && request[0] != requestAll {
		err = errors.New("the peer asks for something unknown")
	}
	if err != nil {
		f.Rejected.Add(1)
		return nil, err
	}
	return func() error {
		if request[0] == requestAll && peer.ConnectionState().NegotiatedProtocol == protocolWithHistories {
			if err := sendHistories(peer, histories()); err != nil {
				return err
			}
		}
		return f.serve(ctx, peer, request[0] == requestAll)
	}, nil
}

func sendHistories(peer net.Conn, histories *plan.Histories) error {
	if histories == nil {
		return nil
	}
	data, err := json.Marshal(histories)
	if err == nil {
		_, err = peer.Write(append(be.AppendUint32(appendFrame(nil, frameHistories, nil), uint32(len(data))), data...))
	}
	return err
}

// session is one peer's connection.
type session struct {
	*Feed
	*subscriber
	conn net.Conn
}

func (f *Feed) serve(ctx context.Context, conn *tls.Conn, withReplicas bool) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.NetConn().Close() })
	s := session{f, &subscriber{wake: make(chan struct{}, 1), cancel: cancel}, conn}
	f.mu.Lock()
	f.subscribers[s.subscriber] = true
	f.mu.Unlock()
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.subscribers, s.subscriber)
	}()

	err := s.sendBulk(withReplicas)
	for ticker := time.NewTicker(heartbeatInterval); err == nil; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.wake:
			err = s.flush()
		case <-ticker.C:
			err = s.write(appendFrame(nil, frameMessages, nil))
		}
	}
	return err
}

// sendBulk sends the whole table, and flushes queued changes between its batches. It skips an
// owned flow that is not in the cache: the feed will either announce that flow later, or never see
// it and so never report its end.
func (s session) sendBulk(withReplicas bool) error {
	var messages []flowrecord.SyncMessage
	var frame []byte
	err := s.table.Walk(func(records []flowrecord.Record) error {
		messages = messages[:0]
		s.mu.Lock()
		for i := range records {
			switch r := &records[i]; {
			case r.Replica && withReplicas:
				messages = append(messages, flowrecord.SyncMessage{Record: *r, Op: flowrecord.SyncRelay})
			case roleOf(r) >= roleOwned && s.cache.Items[r.Slot].owns(&r.Key):
				messages = append(messages, flowrecord.SyncMessage{Record: *r, Op: flowrecord.SyncUpdate})
			}
		}
		s.mu.Unlock()
		frame = appendFrame(frame[:0], frameMessages, messages)
		if err := s.write(frame); err != nil {
			return err
		}
		return s.flush()
	})
	if err != nil {
		return err
	}
	return s.write(appendFrame(nil, frameBulkDone, nil))
}

// flush sends the frames that are queued now, but none that are queued meanwhile.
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
	_ = s.conn.SetWriteDeadline(time.Now().Add(stallTimeout)) // if that fails, so does the write
	_, err := s.conn.Write(frame)
	if err == nil {
		s.Sent.Add(uint64(len(frame) / messageSize))
	}
	return err
}
