package listener

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"slices"

	"github.com/quic-go/quic-go/qlog"
	"github.com/quic-go/quic-go/qlogwriter"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"example.com/fwd/internal/sys/panics"
)

const (
	// A stateless reset ends in its token. It must look like a packet, and be smaller than the
	// one that it answers, so that it can neither amplify nor loop (RFC 9000, section 10.3).
	resetTokenSize, minResetSize, maxResetSize = 16, 21, 43
	maxResetsUnderWay                          = 64
)

// resetter sends stateless resets. quic-go issues the tokens, and could send them too, but
// would do so for the connections of another process, and never for a small packet such as a PING.
// So it is the transport's tracer, and acts on the datagrams that quic-go finds no connection for.
type resetter struct {
	*QUIC
	key      []byte
	alone    func() bool
	underWay chan struct{}
}

// RecordEvent implements qlogwriter.Recorder. The event that matters comes from the goroutine
// that reads the socket, while it handles a datagram of the latest batch.
func (r *resetter) RecordEvent(event qlogwriter.Event) {
	drop, ok := event.(qlog.PacketDropped)
	if ok && drop.Trigger == qlog.PacketDropUnknownConnectionID && drop.Header.PacketType == qlog.PacketType1RTT {
		panics.Contain(func() { r.noteUnknown(drop.Raw.Length) })
	}
}

// Close implements qlogwriter.Recorder.
func (*resetter) Close() error { return nil }

// noteUnknown has only the size of a datagram. It answers those of that size once all have
// proved unknown. If one is not, the others' clients must send again.
func (r *resetter) noteUnknown(size int) {
	batch := r.socket.batch
	unstruck := func(d received) bool { return len(d.data) == size && !d.struck }
	batch[slices.IndexFunc(batch, unstruck)].struck = true
	if slices.ContainsFunc(batch, unstruck) || size <= minResetSize {
		return
	}
	for _, d := range batch {
		if len(d.data) == size {
			r.answer(d)
		}
	}
}

func (r *resetter) answer(d received) {
	id := d.data[1:][:r.ids.ConnectionIDLen()]
	// A token would let anyone end a connection that is still open (RFC 9000, section 21.11).
	if !r.alone() && !r.ids.Load().ofAnotherServer(id) {
		return
	}
	select {
	case r.underWay <- struct{}{}:
	default:
		return
	}
	reset := make([]byte, min(len(d.data)-1, maxResetSize))
	rand.Read(reset)
	reset[0] = reset[0]&0x3f | 0x40 // a short header
	copy(reset[len(reset)-resetTokenSize:], KeyedHash(r.key, id))
	control := replyControl(d.control)
	go func() { // the socket may be full, and reading must go on
		_, _, _ = r.socket.WriteMsgUDP(reset, control, d.from)
		<-r.underWay
	}()
}

// KeyedHash is how quic-go makes a token of a connection ID, and how keys are derived.
func KeyedHash(key, text []byte) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write(text)
	return mac.Sum(nil)
}

// replyControl has a wildcard socket reply from the address that a datagram came to.
func replyControl(received []byte) []byte {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	_, _ = v4.Parse(received), v6.Parse(received) // without an address, the kernel chooses
	if v4.Dst != nil {
		return (&ipv4.ControlMessage{Src: v4.Dst}).Marshal()
	}
	return (&ipv6.ControlMessage{Src: v6.Dst}).Marshal()
}
