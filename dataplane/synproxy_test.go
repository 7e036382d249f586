package dataplane_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

func mssOption(mss uint16) []byte { return be.AppendUint16([]byte{2, 4}, mss) }

func scaleOption(scale byte) []byte { return []byte{1, 3, 3, scale} }

func pairOption(kind byte, a, b uint32) []byte {
	return be.AppendUint32(be.AppendUint32([]byte{1, 1, kind, 10}, a), b)
}

var allowSACK = []byte{1, 1, 4, 2}

func with(s frames.Segment, options ...[]byte) []byte {
	s.TCPOptions = slices.Concat(options...)
	return s.IP()
}

// header is a sent segment as gopacket reads it.
type header struct{ *layers.TCP }

func headerOf(t testing.TB, sent simulate.Sent, exit simulate.Egress) header {
	t.Helper()
	ip := frames.StripEthernet(sent.Bytes)
	if err := frames.Check(ip); err != nil || sent.Egress != exit {
		t.Fatalf("%x left by %d: %v", ip, sent.Egress, err)
	}
	return header{frames.Decode(ip).Layer(layers.LayerTypeTCP).(*layers.TCP)}
}

func (h header) option(kind layers.TCPOptionKind) (data []byte, found bool) {
	for _, o := range h.Options {
		if o.OptionType == kind {
			return o.OptionData, true
		}
	}
	return nil, false
}

func (h header) pair(kind layers.TCPOptionKind) (a, b uint32) {
	if data, ok := h.option(kind); ok {
		return be.Uint32(data), be.Uint32(data[4:])
	}
	return 0, 0
}

func (f *flow) one(port uint8, ip []byte, exit simulate.Egress) header {
	f.t.Helper()
	sent := f.feed(port, ip)
	if len(sent) != 1 {
		f.t.Fatalf("sent %x, want one packet; dropped %v", sent, f.Drops())
	}
	if exit == back {
		f.learn(sent)
	}
	return headerOf(f.t, sent[0], exit)
}

// halfway takes a client through its handshake, and returns the cookie and the backend's SYN.
func (f *flow) halfway() (cookie, call header) {
	f.t.Helper()
	cookie = f.one(front, with(f.request(syn, ""), mssOption(1234), allowSACK, pairOption(8, 700, 0), scaleOption(3)), front)
	f.expectFlows(0)
	f.clientSeq++
	stamp, _ := cookie.pair(8)
	answer := f.request(ack, "")
	answer.Ack = cookie.Seq + 1
	return cookie, f.one(front, with(answer, pairOption(8, 701, stamp)), back)
}

func synProxied(modes ...string) (all []setup) {
	for _, s := range setups(modes...) {
		s.tcpKeys = ", syn_proxy: on"
		all = append(all, s)
	}
	return all
}

func TestTheSYNProxyKeepsEveryOptionRight(t *testing.T) {
	each(t, synProxied("nat", "fullnat"), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		cookie, call := f.halfway()
		mss, _ := call.option(2)
		scale, _ := call.option(3)
		ownScale, _ := cookie.option(3)
		_, sack := call.option(4)
		if stamp, _ := call.pair(8); !call.SYN || call.Seq != f.clientSeq-1 || be.Uint16(mss) != 1234 || scale[0] != 3 || !sack || stamp != 701 || cookie.Window != 0 {
			t.Fatalf("the cookie was %+v, and the backend got %+v", cookie.TCP, call.TCP)
		}

		const backendStamp = 0xabcdef01
		answer := with(f.reply(syn|ack, ""), mssOption(1400), allowSACK, pairOption(8, backendStamp, 701), scaleOption(2))
		sent := f.feed(back, answer)
		f.backendSeq++
		done, opened := headerOf(t, sent[0], back), headerOf(t, sent[1], front)
		first, _ := cookie.pair(8)
		seen, _ := opened.pair(8)
		if _, echo := done.pair(8); done.Ack != f.backendSeq || echo != backendStamp || opened.Seq != cookie.Seq+1 || opened.Window == 0 || int32(seen-first) < 0 {
			t.Fatalf("the backend got %+v, and the client %+v", done.TCP, opened.TCP)
		}

		data := f.one(back, with(f.reply(ack, "hello"), pairOption(8, backendStamp+5, 701)), front)
		window := be.Uint16(f.reply(ack, "").IP()[s.headerSize+14:])
		if stamp, echo := data.pair(8); data.Seq != cookie.Seq+1 || stamp != seen+5 || echo != 701 || data.Window != uint16(uint32(window)<<2>>ownScale[0]) {
			t.Errorf("the client got %+v", data.TCP)
		}
		repeated := f.one(back, answer, front)
		if scale, _ := repeated.option(3); repeated.Seq != cookie.Seq || repeated.Window != window || scale[0] != ownScale[0] {
			t.Errorf("of a repeated SYN-ACK the client got %+v", repeated.TCP)
		}
		request := f.request(ack, "")
		request.Ack = cookie.Seq + 2
		acked := f.one(front, with(request, pairOption(8, 702, seen+5), pairOption(5, cookie.Seq+4, cookie.Seq+6)), back)
		left, right := acked.pair(5)
		if _, echo := acked.pair(8); acked.Ack != f.backendSeq+1 || echo != backendStamp+5 || left != f.backendSeq+3 || right != f.backendSeq+5 {
			t.Errorf("the backend got %+v", acked.TCP)
		}

		// An error from the client's side must quote what the backend sent.
		quoted := f.atClient(f.reply(ack, ""))
		quoted.Seq = cookie.Seq + 1
		relayed := f.only(f.feed(front, frames.Header{}.ICMPError(frames.TooBig, 1280, simulate.Router(front, s.client), quoted.IP())))
		if seq := be.Uint32(relayed[2*s.headerSize+8+4:]); seq != f.backendSeq || frames.Check(relayed) != nil {
			t.Errorf("the error quotes %d, want %d", seq, f.backendSeq)
		}
	})
}

func TestTheSYNProxyMakesUpForAPlainBackend(t *testing.T) {
	f := synProxied("nat")[0].start(t).flow(packet.TCP, 4000)
	cookie, _ := f.halfway()
	f.feed(back, with(f.reply(syn|ack, ""), mssOption(1000)))
	request := f.request(ack, "")
	request.Ack = cookie.Seq + 1
	got := f.one(front, with(request, pairOption(8, 702, 1), pairOption(5, 1, 2)), back)
	if slices.ContainsFunc(got.Options, func(o layers.TCPOption) bool { return o.OptionType > 1 }) {
		t.Errorf("the backend got options that it never agreed to: %v", got.Options)
	}
	later := f.flow(packet.TCP, 4001)
	next := later.one(front, with(later.request(syn, ""), mssOption(1460), pairOption(8, 1, 0)), front)
	mss, _ := next.option(2)
	if _, stamped := next.option(8); stamped || be.Uint16(mss) != 1000 {
		t.Errorf("the next client was promised %v", next.Options)
	}
}

func TestTheSYNProxySendsThePROXYHeader(t *testing.T) {
	each(t, synProxied("fullnat"), func(t *testing.T, s setup) {
		s.serviceKeys = ", proxy_protocol: true"
		f := s.start(t).flow(packet.TCP, 4000)
		_, call := f.halfway()
		answer := f.reply(syn|ack, "")
		answer.Ack = call.Seq + 1
		done := headerOf(t, f.feed(back, answer.IP())[0], back)
		if done.Seq != call.Seq+1 || done.Seq+uint32(len(done.Payload)) != f.clientSeq || !bytes.Contains(done.Payload, s.client.AsSlice()) {
			t.Errorf("after %+v the backend got %+v", call.TCP, done.TCP)
		}
	})
}

func TestAProxiedClientLearnsThatItsBackendFailed(t *testing.T) {
	s := synProxied("fullnat")[0]
	refused := s.start(t).flow(packet.TCP, 4000)
	cookie, _ := refused.halfway()
	if got := refused.one(back, refused.reply(rst|ack, "").IP(), front); !got.RST || got.Seq != cookie.Seq+1 {
		t.Errorf("a refused client got %+v", got.TCP)
	}
	refused.expectFlows(0)
	refused.expectFailures(1)

	ignored := s.start(t).flow(packet.TCP, 4000)
	cookie, call := ignored.halfway()
	if again := headerOf(t, ignored.Advance(time.Second)[0], back); !again.SYN || again.Seq != call.Seq {
		t.Errorf("the second try was %+v", again.TCP)
	}
	if got := headerOf(t, ignored.Advance(time.Minute)[0], front); !got.RST || got.Seq != cookie.Seq+1 {
		t.Errorf("an ignored client got %+v", got.TCP)
	}
	ignored.expectFlows(0)
}

func TestOnlyAFreshCookieOfItsOwnOpensAFlow(t *testing.T) {
	r := synProxied("nat")[0].start(t)
	f := r.flow(packet.TCP, 4000)
	good := f.request(ack, "")
	good.Seq, good.Ack = good.Seq+1, f.one(front, f.request(syn, "").IP(), front).Seq+1
	otherPort, otherSeq, otherOptions := good, good, good
	otherPort.Src, otherSeq.Seq, otherOptions.Ack = r.flow(packet.TCP, 4001).from, good.Seq+1, good.Ack^1<<30
	for _, bad := range []frames.Segment{otherPort, otherSeq, otherOptions} {
		if got := f.one(front, bad.IP(), front); !got.RST {
			t.Errorf("%+v was answered by %+v", bad, got.TCP)
		}
	}
	r.Advance(65 * time.Second)
	f.one(front, f.request(syn, "").IP(), front)
	if !f.one(front, good.IP(), front).RST {
		t.Error("an old cookie was accepted")
	}
	r.expectFlows(0)
}

func TestAutoEngagesOnlyUnderPressure(t *testing.T) {
	r := setups("nat")[0].start(t)
	r.open(packet.TCP, 80)
	r.forge(packet.TCP, syn)
	r.expectFlows(1 + 32)
	if r.seen["syn_cookies_sent"] != forgedSources-32 {
		t.Errorf("counted %v", r.seen)
	}
	r.Advance(time.Minute)
	r.open(packet.TCP, 81)
}

func TestNoSegmentInMidstreamPassesForACookie(t *testing.T) {
	each(t, synProxied("nat", "fullnat"), func(t *testing.T, s setup) {
		f, atClient := s.withKeys("idle_timeout: 1s").start(t).openSpliced()
		f.Advance(2 * time.Second)
		repeated, echoed := f.request(ack, "the first request again"), f.request(ack, "")
		repeated.Ack, echoed.Seq, echoed.Ack = atClient, echoed.Seq+5, atClient+5
		for _, late := range []frames.Segment{repeated, echoed} {
			if got := f.one(front, late.IP(), front); !got.RST || got.Seq != late.Ack {
				t.Errorf("%+v was answered by %+v", late, got.TCP)
			}
		}
		f.expectFlows(0)
	})
}

func TestAClientThatMissedItsWindowEchoesNothingForeign(t *testing.T) {
	const backendStamp = 0xabcdef01
	for keys, want := range map[string]uint32{"": backendStamp, ", proxy_protocol: true": 0} {
		s := synProxied("fullnat")[0]
		s.serviceKeys = keys
		f := s.start(t).flow(packet.TCP, 4000)
		cookie, call := f.halfway()
		answer, probe := f.reply(syn|ack, ""), f.request(ack, "")
		answer.Ack, probe.Seq, probe.Ack = call.Seq+1, probe.Seq-1, cookie.Seq+1
		f.feed(back, with(answer, pairOption(8, backendStamp, 701)))
		f.backendSeq++
		expectEcho := func(s frames.Segment, seen, want uint32) {
			t.Helper()
			sent := f.feed(front, with(s, pairOption(8, 900, seen)))
			if stamp, echo := headerOf(t, sent[0], back).pair(8); stamp != 900 || echo != want {
				t.Errorf("with %q the backend got the timestamps %d and %#x, want 900 and %#x", keys, stamp, echo, want)
			}
		}
		own, _ := cookie.pair(8)
		expectEcho(probe, own, want)

		// A backend that waits for data answers the probe, and is still in its handshake.
		request := f.request(ack, "request")
		request.Ack = probe.Ack
		seen, _ := f.one(back, with(f.reply(ack, ""), pairOption(8, backendStamp+200, 900)), front).pair(8)
		expectEcho(request, seen, want)
		f.clientSeq, request.Seq = next(request), next(request)
		seen, _ = f.one(back, with(f.reply(ack, ""), pairOption(8, backendStamp+300, 900)), front).pair(8)
		expectEcho(request, seen, backendStamp+300)
	}
}

func TestNeitherEndGetsAnOptionThatItDidNotOffer(t *testing.T) {
	f := synProxied("nat")[0].start(t).flow(packet.TCP, 4000)
	cookie := f.one(front, f.request(syn, "").IP(), front)
	f.clientSeq++
	answer := f.request(ack, "")
	answer.Ack = cookie.Seq + 1
	call := f.one(front, answer.IP(), back)
	opened := headerOf(t, f.feed(back, with(f.reply(syn|ack, ""), allowSACK, pairOption(8, 5, 0)))[1], front)
	f.backendSeq++
	data := f.one(back, with(f.reply(ack, ""), pairOption(8, 6, 0), pairOption(5, 1, 2)), front)
	aborted := f.one(front, with(f.request(rst, ""), pairOption(8, 7, 0)), back)
	for _, h := range []header{cookie, call, opened, data, aborted} {
		if slices.ContainsFunc(h.Options, func(o layers.TCPOption) bool { return o.OptionType > layers.TCPOptionKindMSS }) {
			t.Errorf("%+v", h.TCP)
		}
	}
}

func TestAPeersFlowDoesNotWaitForConnectingOnes(t *testing.T) {
	r, peer := synProxied("nat")[0].start(t), setups("nat")[0].start(t)
	peer.open(packet.TCP, 9999)
	for port := range uint16(64) {
		f := r.flow(packet.TCP, 1000+port)
		answer := f.request(ack, "")
		answer.Seq, answer.Ack = answer.Seq+1, f.one(front, f.request(syn, "").IP(), front).Seq+1
		f.one(front, answer.IP(), back)
	}
	var refused flowrecord.SyncFailures
	r.Pipeline.ApplySync(peer.Pipeline.SyncMessages(flowrecord.SyncNew), &refused)
	if refused.TableFull != 1 {
		t.Errorf("refused %+v", refused)
	}
	r.expectFlows(64)
}

// answerWith has a proxied connection's backend answer with these options, and
// returns what that client was promised.
func (r *rig) answerWith(port uint16, options ...[]byte) (mss uint16, stamped bool) {
	r.t.Helper()
	f := r.flow(packet.TCP, port)
	cookie := f.one(front, with(f.request(syn, ""), mssOption(1460), pairOption(8, 700, 0)), front)
	f.clientSeq++
	answer := f.request(ack, "")
	answer.Ack = cookie.Seq + 1
	data, _ := cookie.option(2)
	own, _ := cookie.pair(8)
	var stamps []byte
	if own != 0 {
		stamps = pairOption(8, 701, own)
	}
	accepting := f.reply(syn|ack, "")
	accepting.Dst, accepting.Src = frames.Endpoints(r.only(r.feed(front, with(answer, stamps))))
	r.feed(back, with(accepting, options...))
	return be.Uint16(data), own != 0
}

func TestTheLowestTCPCapsHoldUntilTheirBackendLeaves(t *testing.T) {
	s := synProxied("nat")[0]
	r, able := s.startInTurn(t), [][]byte{mssOption(1460), pairOption(8, 1, 701)}
	expectPromise := func(port, want uint16, wantStamps bool, options ...[]byte) {
		t.Helper()
		if mss, stamped := r.answerWith(port, options...); mss != want || stamped != wantStamps {
			t.Fatalf("client %d was promised an MSS of %d, and timestamps: %t", port, mss, stamped)
		}
	}
	expectPromise(1, 1460, true, mssOption(1000))
	r.Advance(24 * time.Hour)
	expectPromise(2, 1000, false, able...)
	expectPromise(3, 1000, false, mssOption(1100)) // the first backend again
	expectPromise(4, 1100, false, able...)

	r.Advance(24 * time.Hour)
	for range 2 { // it drains, and is forgotten
		r.reload(withSpareBackend(s))
	}
	expectPromise(5, 1460, true, able...)
}

func TestANewServiceInheritsNothingWithItsID(t *testing.T) {
	s := synProxied("nat")[0]
	r := s.start(t)
	idOf := func() uint16 {
		return r.Snapshot.Addresses.Listener(&packet.Tuple{Dst: packet.AddrFrom(r.vip), DstPort: 80, Proto: packet.TCP}).ID
	}
	used := map[uint16]bool{}
	for reused := false; !reused; {
		if mss, stamped := r.answerWith(4000, mssOption(536)); mss != 1460 || !stamped {
			t.Fatalf("listener %d promised an MSS of %d, and timestamps: %t", idOf(), mss, stamped)
		}
		reused, used[idOf()] = used[idOf()], true
		r.Advance(time.Hour)
		r.vip = r.vip.Next()
		for range 2 {
			r.reload(r.setup)
		}
	}
}

func TestAProxiedClientIsResetInItsOwnNumbers(t *testing.T) {
	f, atClient := synProxied("fullnat")[0].start(t).openSpliced()
	sent := f.Advance(time.Hour)
	if client, backend := headerOf(t, sent[0], front), headerOf(t, sent[1], back); !client.RST || client.Seq != atClient || !backend.RST || backend.Seq != f.clientSeq {
		t.Errorf("the client got %+v, and the backend %+v", client.TCP, backend.TCP)
	}
}
