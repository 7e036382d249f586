package config

import (
	"fmt"

	"example.com/fwd/internal/wire/quiclb"
)

var quicKeys = keyList{
	{Name: "config_id", Type: integerType(0, quiclb.MaxConfigID), Default: 0, Help: "The top three bits of the connection IDs."},
	{Name: "nonce_length", Type: integerType(quiclb.MinNonceLength, quiclb.MaxBlockLength-1), Help: "Bytes that follow the server ID; at most 19 for the two together."},
	{Name: "key", Type: textOrDigitsType, Help: "The AES-128 key, as 32 hexadecimal digits. Without one, IDs are not encrypted."},
	{Name: "key_file", Type: textType, Help: "A file that holds the key."},
}

// draftQUIC is a QUIC-LB config without the length of server IDs, which comes from the
// service's pool.
type draftQUIC struct {
	quiclb.Config
	nonce field
}

func (d *decoder) quic(service section, protocol Protocol) (configs []draftQUIC) {
	if protocol == TCP {
		if f := service.get("quic"); f.isSet() {
			d.addf(f.line, "quic has no effect unless the protocol is udp; add protocol: udp, or remove it")
		}
		return nil
	}
	lines := map[uint8]int{}
	for _, item := range service.get("quic").nonEmptyList("config") {
		before, s := d.errorCount, item.section()
		c := draftQUIC{nonce: s.requireHere("nonce_length", "add the number of bytes that the servers use")}
		c.ID = uint8(s.get("config_id").integer())
		c.NonceLength = c.nonce.integer()
		c.Key = d.quicKey(s, "key")
		if d.errorCount > before || !s.isSet() {
			continue
		}
		if first, repeated := lines[c.ID]; repeated {
			d.addf(item.line, "config_id %d is already used on line %d; give each config its own", c.ID, first)
			continue
		}
		lines[c.ID], configs = item.line, append(configs, c)
	}
	return configs
}

func (d *decoder) quicKey(s section, name string) []byte {
	text, from, ok := d.secret(s, name)
	key, err := hexBytes(text)
	if ok && (err != nil || len(key) != quiclb.KeyLength) {
		d.addf(from.line, "%s does not hold %d hexadecimal digits; make a key with: openssl rand -hex %d", from.key, 2*quiclb.KeyLength, quiclb.KeyLength)
	}
	return key
}

func serverID(f field) (id quiclb.ServerID, ok bool) {
	form := fmt.Sprintf(`1 to %d bytes in hexadecimal, two digits each, as in "0a01"`, quiclb.MaxServerIDLength)
	text, ok := f.scalar(form)
	if !ok {
		return id, !f.isSet()
	}
	octets, err := hexBytes(text)
	if err == nil {
		id, err = quiclb.NewServerID(octets)
	}
	if err != nil {
		f.invalid("is not a server ID", "write "+form)
	}
	return id, err == nil
}

// checkQUIC checks the services' configs against their pools' server IDs, and builds
// each service's decoder.
func (d *decoder) checkQUIC(services []*draftService, pools map[string]*draftPool) {
	lengths := map[*draftPool]int{}
	for _, s := range services {
		p := pools[s.Pool]
		if len(s.quic) == 0 || p == nil {
			continue
		}
		if _, checked := lengths[p]; !checked {
			lengths[p] = d.checkServerIDs(p, s.Name)
			p.rules.quicService, p.rules.serverIDLength = s.Name, lengths[p]
		}
		if lengths[p] != 0 {
			s.QUIC = d.quicDecoder(s, lengths[p])
		}
	}
	for _, p := range pools {
		if _, routed := lengths[p]; routed || d.servicesIncomplete || !p.usage.used() {
			continue
		}
		for _, b := range p.Backends {
			if b.ServerID.Len() != 0 {
				d.addf(b.At.Line, "server_id has no effect, since no service of pool %s has quic; add that, or remove every server_id", quote(p.Name))
				break
			}
		}
	}
}

// checkServerIDs returns the length that a pool's server IDs share, or 0 if it has none.
func (d *decoder) checkServerIDs(p *draftPool, service string) (length int) {
	type idInFamily struct {
		id     quiclb.ServerID
		family family
	}
	lines := map[idInFamily]int{}
	for _, b := range p.Backends {
		h := idInFamily{b.ServerID, familyOf(b.Addr)}
		first, repeated := lines[h]
		switch {
		case b.Host != "":
			d.addf(b.At.Line, "backend %s is a DNS name, and quic in service %s needs a server_id for each server; list their addresses", quote(b.Name), quote(service))
		case b.ServerID.Len() == 0:
			d.addf(b.At.Line, "backend %s has no server_id, which quic in service %s needs; write {address: ADDRESS, server_id: HEX}", quote(b.Name), quote(service))
		case length != 0 && b.ServerID.Len() != length:
			d.addf(b.At.Line, "server_id %s has %d digits, and the pool's first has %d; give them all one length", b.ServerID, 2*b.ServerID.Len(), 2*length)
		case repeated:
			d.addf(b.At.Line, "server_id %s is already used on line %d; only the IPv4 and IPv6 addresses of one server may share one", b.ServerID, first)
		default:
			lines[h], length = b.At.Line, b.ServerID.Len()
		}
	}
	return length
}

func (d *decoder) quicDecoder(s *draftService, serverIDLength int) *quiclb.Decoder {
	var configs []quiclb.Config
	for _, c := range s.quic {
		if highest := quiclb.MaxBlockLength - serverIDLength; c.NonceLength > highest {
			c.nonce.invalid(fmt.Sprintf("and a server_id of %d bytes do not fit a connection ID", serverIDLength), fmt.Sprintf("use at most %d", highest))
			return nil
		}
		c.ServerIDLength = serverIDLength
		configs = append(configs, c.Config)
	}
	decoder, err := quiclb.NewDecoder(configs...)
	if err != nil {
		d.addf(s.At.Line, "quic in service %s: %v; correct it", quote(s.Name), err)
	}
	return decoder
}
