package listener

import (
	"bytes"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
)

type nopService struct{ Service }

func (nopService) CountFault(string) {}

func FuzzStripProxyHeader(f *testing.F) {
	f.Add([]byte("\r\n\r\n\x00\r\nQUIT\n\x21\x12\x00\x0c\xc0\x00\x02\x07\xc0\x00\x02\x01\x13\x88\x01\xbb\xc0initial"))
	f.Add([]byte("\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00\xc0local"))
	f.Add([]byte("PROXY TCP6 2001:db8::7 2001:db8::1 5000 443\r\n\xc0initial"))
	f.Add([]byte("\xc0bare"))
	gen := &generation{Settings: &Settings{ProxyFrom: []netip.Prefix{netip.MustParsePrefix("fe80::/64")}}, currentService: new(atomic.Pointer[Service])}
	gen.currentService.Store(new(Service(nopService{})))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		from := &net.UDPAddr{IP: net.ParseIP("fe80::1"), Port: 1024, Zone: "eth0"}
		payload := gen.stripProxyHeader(datagram, from)
		if payload == nil {
			return
		}
		p, found := loadFromZone(from)
		if len(payload) >= len(datagram) || !bytes.HasSuffix(datagram, payload) || !found || p.local.IsValid() != p.remote.IsValid() {
			t.Errorf("%q gave %q, from %q", datagram, payload, from)
		}
	})
}
