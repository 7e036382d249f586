package conntrack

import (
	"slices"
	"testing"

	"example.com/fwd/internal/wire/flowstate"
	"example.com/fwd/internal/wire/packet"
)

const syn, ack, fin, rst = packet.SYN, packet.ACK, packet.FIN, packet.RST

// move is a segment, numbered from each side's first, and the state it leads to.
type move struct {
	from           Direction
	flags          uint8
	seq, ack, size uint32
	want           State
}

func client(flags uint8, seq, ack, size uint32, want State) move {
	return move{FromClient, flags, seq, ack, size, want}
}

func backend(flags uint8, seq, ack, size uint32, want State) move {
	return move{FromBackend, flags, seq, ack, size, want}
}

func (m move) segment(first [2]uint32) Segment {
	s := Segment{Flags: m.flags, Seq: first[m.from] + m.seq}
	s.Next = s.Seq + m.size
	if m.flags&(syn|fin) != 0 {
		s.Next++
	}
	if m.flags&ack != 0 {
		s.Ack = first[1-m.from] + m.ack
	}
	return s
}

// play runs the moves, also with sequence numbers that wrap, and then has the
// outcome checked.
func play(t *testing.T, translated bool, moves []move, check func(flow *Flow, first [2]uint32)) {
	for _, first := range [][2]uint32{{1000, 1 << 31}, {1<<32 - 2, 1<<32 - 1}, {1<<32 - 1, 1<<32 - 50}} {
		table, key := newTable(t, 1, 1), numbered(0)
		defer table.Close()
		var reply *Key
		if translated {
			reply = new(key.Reverse())
		}
		flow, _ := table.Lane(0).Insert(&key, table.Hash(&key), reply, 0, 0)
		for i, m := range moves {
			flow.TrackTCP(m.from, m.segment(first))
			if flow.State() != m.want {
				t.Fatalf("from %v, move %d leads to state %d, want %d", first, i, flow.State(), m.want)
			}
		}
		check(&flow, first)
	}
}

func then(before []move, moves ...move) []move { return slices.Concat(before, moves) }

var (
	asked    = []move{client(syn, 0, 0, 0, SynSent)}
	answered = then(asked, backend(syn|ack, 0, 1, 0, SynReceived))
	twoWay   = then(answered, client(ack, 1, 1, 0, Established))
	oneWay   = then(asked, client(ack, 1, 1, 0, Established))
)

func TestTCPStates(t *testing.T) {
	const far = 1 << 30
	for name, c := range map[string]struct {
		translated bool
		moves      []move
		finished   bool
	}{
		"repeated SYNs":                       {true, then(asked, client(syn, 0, 0, 0, SynSent), backend(syn|ack, 0, 1, 0, SynReceived), client(syn, 0, 0, 0, SynReceived)), false},
		"a late SYN-ACK":                      {true, then(twoWay, backend(syn|ack, 0, 1, 0, Established)), false},
		"a SYN in midstream":                  {true, then(twoWay, client(syn, far, 0, 0, Established)), false},
		"the first ACK is lost":               {true, then(answered, client(ack, 1461, 1, 1460, Established)), false},
		"Fast Open data declined":             {true, []move{client(syn, 0, 0, 500, SynSent), backend(syn|ack, 0, 1, 0, SynReceived), client(ack, 1, 1, 500, Established)}, false},
		"an ACK before an answer":             {true, then(asked, client(ack, 1, 1, 0, SynSent)), false},
		"an outdated ACK, and a reset for it": {true, then(twoWay, client(ack, 1<<32-1000, 5000, 0, Established), backend(rst, 5000, 0, 0, Established)), false},
		"a guessed ACK":                       {true, then(answered, client(ack, 1, far, 0, SynReceived)), false},
		"an earlier SYN's answer":             {true, then(asked, client(syn, far, 0, 0, SynSent), backend(syn|ack, 0, 1, 0, SynReceived), client(ack, 1, 1, 0, Established)), false},
		"another SYN after an answer":         {true, then(answered, client(syn, far, 0, 0, SynReceived), client(ack, 1, 1, 0, Established)), false},
		"an old answer after the right one":   {true, then(answered, backend(syn|ack, far, far, 0, SynReceived), client(ack, 1, 1, 10, SynReceived), backend(ack, 1, 11, 0, SynReceived), client(ack, 11, 1, 0, Established)), false},
		"refused":                             {true, then(asked, backend(rst|ack, 0, 1, 0, Closed)), true},
		"Fast Open refused":                   {true, []move{client(syn, 0, 0, 500, SynSent), backend(rst|ack, 0, 1, 0, Closed)}, true},
		"a refusal of unsent bytes":           {true, then(asked, backend(rst|ack, 0, 2, 0, SynSent)), false},
		"reset before an answer":              {true, then(asked, client(rst, 2, 0, 0, SynSent), client(rst, 1, 0, 0, Closed)), true},
		"reset after an answer":               {true, then(answered, client(rst, 2, 0, 0, SynReceived), backend(rst, 2, 0, 0, SynReceived), client(rst, 1, 0, 0, Closed)), true},
		"Fast Open reset":                     {true, []move{client(syn, 0, 0, 500, SynSent), backend(syn|ack, 0, 1, 0, SynReceived), client(rst, 1, 0, 0, Closed)}, true},
		"reset by the client":                 {true, then(twoWay, client(rst, 1, 0, 0, Closed), backend(ack, 1, 1, 10, Closed)), true},
		"reset by the backend":                {true, then(twoWay, backend(rst|ack, 1, 1, 0, Closed)), true},
		"FIN ends the handshake":              {true, then(answered, client(fin|ack, 1, 1, 0, HalfClosed)), false},
		"the client closes first": {true, then(twoWay,
			client(fin|ack, 1, 1, 10, HalfClosed), backend(ack, 1, 12, 100, HalfClosed), backend(fin|ack, 101, 12, 0, HalfClosed),
			client(ack, 12, 101, 0, HalfClosed), client(ack, 12, 102, 0, Closed)), true},
		"the backend closes first": {true, then(twoWay,
			backend(fin|ack, 1, 1, 0, HalfClosed), client(fin|ack, 1, 2, 0, HalfClosed), backend(ack, 2, 2, 0, Closed), client(fin|ack, 1, 2, 0, Closed)), true},
		"both close at once": {true, then(twoWay,
			client(fin|ack, 1, 1, 0, HalfClosed), backend(fin|ack, 1, 1, 0, HalfClosed), client(ack, 2, 2, 0, HalfClosed), backend(ack, 2, 2, 0, Closed)), true},

		"one way: a stray ACK":                   {false, then(asked, client(ack, far, 1, 0, SynSent)), false},
		"one way: met in midstream":              {false, []move{client(ack, 500, 900, 10, SynSent), client(ack, 510, 900, 0, Established)}, false},
		"one way: after a gap":                   {false, then(asked, client(ack, 100_000, 1, 10, SynSent), client(ack, 100_010, 1, 0, Established)), false},
		"one way: a FIN after a gap":             {false, then(asked, client(fin|ack, 100_000, 1, 0, Closing)), true},
		"one way: an earlier connection's reset": {false, then(asked, client(rst, 1<<32-1000, 0, 0, SynSent), client(ack, 1, 1, 0, Established), client(rst, far, 0, 0, Established)), false},
		"one way: an earlier connection's FIN":   {false, then(oneWay, client(fin|ack, 1<<32-1000, 1, 0, Established)), false},
		"one way: reset":                         {false, then(oneWay, client(rst, 1, 0, 0, Closed)), true},
		"one way: closed":                        {false, then(oneWay, client(fin|ack, 1, 1, 0, Closing), client(ack, 2, 2, 0, Closing)), true},
		"one way: download after FIN":            {false, then(oneWay, client(fin|ack, 1, 1, 0, Closing), client(ack, 2, 3001, 0, HalfClosed), client(ack, 2, 3002, 0, Closing)), true},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, c.translated, c.moves, func(flow *Flow, _ [2]uint32) {
				if flow.Finished() != c.finished {
					t.Errorf("finished = %t", flow.Finished())
				}
			})
		})
	}
}

func TestRetransmissionsDoNotMoveTheSequencesBack(t *testing.T) {
	for translated, moves := range map[bool][]move{
		true:  then(twoWay, backend(ack, 1, 1, 200, Established), backend(ack, 1, 1, 50, Established)),
		false: oneWay,
	} {
		moves = then(moves, client(ack, 1, 201, 100, Established), client(ack, 1, 1, 10, Established))
		play(t, translated, moves, func(flow *Flow, first [2]uint32) {
			if atClient, atBackend := flow.Sequences(); atClient != first[FromBackend]+201 || atBackend != first[FromClient]+101 {
				t.Errorf("translated %t, from %v: the client expects %d and the backend %d", translated, first, atClient, atBackend)
			}
		})
	}
}

func TestAnAcknowledgementMakesUpForUnseenData(t *testing.T) {
	const unseen = 8 << 20
	play(t, true, then(twoWay, backend(ack, 1, 1+unseen, 0, Established)), func(flow *Flow, first [2]uint32) {
		if _, atBackend := flow.Sequences(); atBackend != first[FromClient]+1+unseen {
			t.Errorf("from %v, the backend expects %d", first, atBackend)
		}
	})
}

func TestASavedFlowGoesOnClosing(t *testing.T) {
	for _, first := range []Direction{FromClient, FromBackend} {
		second := first ^ 1
		play(t, true, then(twoWay, move{first, fin | ack, 1, 1, 0, HalfClosed}), func(flow *Flow, numbers [2]uint32) {
			var saved flowstate.Saved
			flow.Save(&saved, 0)
			table := newTable(t, 1, 1)
			defer table.Close()
			restored, _ := table.Lane(0).Restore(&saved, table.Hash(&saved.Key), 0)
			restored.TrackTCP(second, move{second, fin | ack, 1, 2, 0, 0}.segment(numbers))
			restored.TrackTCP(first, move{first, ack, 2, 2, 0, 0}.segment(numbers))
			if restored.State() != Closed {
				t.Errorf("after the FIN of side %d, the flow is %s", first, restored.State())
			}
		})
	}
}
