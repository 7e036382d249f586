package dataplane_test

import (
	"net"
	"testing"

	proxyproto "github.com/pires/go-proxyproto"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
)

func proxied() []setup {
	all := setups("fullnat")
	for i := range all {
		all[i].serviceKeys = ", proxy_protocol: true"
	}
	return all
}

// proxyHeader is another implementation's header for the flow.
func (f *flow) proxyHeader() []byte {
	f.t.Helper()
	header := proxyproto.HeaderProxyFromAddrs(2, net.TCPAddrFromAddrPort(f.from), net.TCPAddrFromAddrPort(f.service()))
	if f.proto == packet.UDP {
		header = proxyproto.HeaderProxyFromAddrs(2, net.UDPAddrFromAddrPort(f.from), net.UDPAddrFromAddrPort(f.service()))
	}
	bytes, err := header.Format()
	if err != nil {
		f.t.Fatal(err)
	}
	return bytes
}

func TestEachDatagramGetsAPROXYHeader(t *testing.T) {
	each(t, proxied(), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.UDP, 4000)
		for _, payload := range []string{"odd", "", "even"} {
			sent := f.feed(front, f.request(0, payload).IP())
			f.learn(sent)
			f.expect(sent, nil, f.toBackend(f.atBackend(f.request(0, string(f.proxyHeader())+payload)).IP()))
			f.answer(f.reply(0, payload))
		}
	})
}

func TestThePROXYHeaderIsRepeatedUntilAcknowledged(t *testing.T) {
	each(t, proxied(), func(t *testing.T, s setup) {
		f, size := s.start(t).flow(packet.TCP, 4000), uint32(s.proxySize)
		opening := f.request(syn, "")
		sent := f.feed(front, opening.IP())
		f.learn(sent)
		opening.Seq -= size
		f.expect(sent, nil, f.toBackend(f.atBackend(opening).IP()))

		f.clientSeq++
		accepting := f.reply(syn|ack, "")
		early := accepting
		early.Ack -= size
		f.expect(f.feed(back, early.IP()), nil, f.toClient(f.atClient(accepting).IP()))

		f.backendSeq++
		header := f.request(ack|psh, string(f.proxyHeader()))
		header.Seq -= size
		preface := f.toBackend(f.atBackend(header).IP())
		f.expect(f.feed(front, f.request(ack, "").IP()), nil, preface)

		request := f.request(ack, "ask")
		f.send(request)
		f.expect(f.feed(front, request.IP()), nil, preface, f.toBackend(f.atBackend(request).IP()))
		f.answer(f.reply(ack, "tell"))
		f.send(request)
	})
}

func TestASYNOnItsLastHopIsQuotedAsItCame(t *testing.T) {
	each(t, proxied(), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		opening := f.request(syn, "")
		opening.TTL = 1
		f.expect(f.feed(front, opening.IP()), counts{"ttl_exceeded": 1, "icmp_sent": 1}, f.toClient(fresh.ICMPError(frames.TimeExceeded, 0, s.vip, opening.IP())))
	})
}

// The backend would take such data for the header, and believe any address in it.
func TestDataInASYNNeverComesBeforeTheHeader(t *testing.T) {
	each(t, proxied(), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.TCP, 4000)
		if got := f.one(front, f.request(syn, "PROXY TCP4 10.0.0.1").IP(), back); len(got.Payload) != 0 || got.Seq != f.clientSeq-uint32(s.proxySize) {
			t.Errorf("the backend got %+v", got.TCP)
		}
	})
}
