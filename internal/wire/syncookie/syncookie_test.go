package syncookie

import (
	"net/netip"
	"testing"
	"time"

	"example.com/fwd/internal/wire/packet"
)

const isn, now = 1000, time.Hour

func tuple(client, service string) packet.Tuple {
	return packet.NewTuple(packet.TCP, netip.MustParseAddrPort(client), netip.MustParseAddrPort(service))
}

var v4, v6 = tuple("203.0.113.5:4000", "198.51.100.10:80"), tuple("[2001:db8:c::5]:4000", "[2001:db8:100::10]:80")

func fixedSigner() *Signer { return Saved{Secret: [16]byte{1, 2, 3}, Version: version}.Signer() }

func TestACookieIsGoodOnlyForItsOwnHandshake(t *testing.T) {
	for _, key := range []packet.Tuple{v4, v6} {
		signer, s := fixedSigner(), new(Scratch)
		cookie := signer.Make(&key, isn, &packet.Options{MSS: 1460}, now)
		for _, seq := range []uint32{isn + 1, isn} { // an ACK, and a window probe
			if got, ok := signer.Check(s, &key, seq, cookie+1, now+period); !ok || got != isn {
				t.Errorf("%s: a segment at %d gave %d, %t", key, seq, got, ok)
			}
		}
		for sent := uint32(1); sent < 2000; sent++ {
			if _, ok := signer.Check(s, &key, isn+1+sent, cookie+1+sent, now); ok {
				t.Fatalf("%s: good again after %d bytes each way", key, sent)
			}
		}
		for name, change := range map[string]func(*packet.Tuple){
			"client":         func(k *packet.Tuple) { k.Src.Lo++ },
			"client network": func(k *packet.Tuple) { k.Src.Hi++ },
			"client port":    func(k *packet.Tuple) { k.SrcPort++ },
			"VIP":            func(k *packet.Tuple) { k.Dst.Lo++ },
			"VIP network":    func(k *packet.Tuple) { k.Dst.Hi++ },
			"service port":   func(k *packet.Tuple) { k.DstPort++ },
		} {
			other := key
			change(&other)
			if _, ok := signer.Check(s, &other, isn+1, cookie+1, now); ok && other.Src.Is4() == other.Dst.Is4() {
				t.Errorf("%s: good for another %s", key, name)
			}
		}
	}
}

func TestACookieNeverRaisesTheMSS(t *testing.T) {
	for offered, want := range map[uint16]uint16{0: 536, 216: 216, 535: 216, 536: 536, 1220: 1200, 1459: 1440, 1460: 1460, 65495: 8940} {
		if got := Options(fixedSigner().Make(&v4, isn, &packet.Options{MSS: offered}, now)).MSS; got != want {
			t.Errorf("an MSS of %d came back as %d, want %d", offered, got, want)
		}
	}
}

func TestASuccessorTakesCookiesOfEitherVersion(t *testing.T) {
	const ofVersion0 = 0xf61d8496 // for v4, isn and now
	s, before := new(Scratch), fixedSigner()
	cookie := before.Make(&v4, isn, &packet.Options{}, now)
	saved := before.Save(now)
	if _, ok := saved.Signer().Check(s, &v4, isn+1, cookie+1, now); !ok {
		t.Error("a predecessor's cookie was refused")
	}
	for saved.Version = range version + 1 {
		if _, ok := saved.Signer().Check(s, &v4, isn+1, ofVersion0+1, now); ok != (saved.Version == 0) {
			t.Errorf("after a predecessor of version %d, a cookie of version 0 is good: %t", saved.Version, ok)
		}
	}
}
