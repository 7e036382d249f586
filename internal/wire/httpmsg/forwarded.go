package httpmsg

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// The fields that tell a backend where a request came from.
const (
	forwardedFor   = "X-Forwarded-For"
	forwardedHost  = "X-Forwarded-Host"
	forwardedPort  = "X-Forwarded-Port"
	forwardedProto = "X-Forwarded-Proto"
	realIP         = "X-Real-IP"
	certSubject    = "X-Client-Cert-Subject"
	certHash       = "X-Client-Cert-SHA256"
	// RequestID is also returned to the client.
	RequestID = "X-Request-ID"

	maxRequestID = 128
)

// Origin is where a request came from, as far as can be believed.
type Origin struct {
	Client netip.Addr
	Secure bool
	ID     string
}

// Stamp replaces what a request says of its origin with what is known. The
// peer's word counts only if it is one of the trusted proxies.
func Stamp(r *Request, peer *Peer, trusted []netip.Prefix) Origin {
	origin := Origin{Client: peer.Remote.Addr()}
	address := origin.Client.String()
	chain, host, port, proto := address, r.Host, strconv.Itoa(int(peer.Local.Port())), "http"
	if peer.TLS != nil {
		proto = "https"
	}
	if Within(trusted, origin.Client) {
		hops := r.Header.List(forwardedFor)
		origin.Client = firstStranger(origin.Client, hops, trusted)
		chain, address = strings.Join(append(hops, address), ", "), origin.Client.String()
		host, port, proto = last(r.Header, forwardedHost, host), last(r.Header, forwardedPort, port), last(r.Header, forwardedProto, proto)
		if id := last(r.Header, RequestID, ""); len(id) <= maxRequestID {
			origin.ID = id
		}
		r.Header = slices.DeleteFunc(r.Header, func(f Field) bool {
			return replaced(f) || strings.Contains(f.Name, "_") && claimsOrigin(f)
		})
	} else {
		r.Header = slices.DeleteFunc(r.Header, claimsOrigin)
	}
	if origin.ID == "" {
		origin.ID = newID()
	}
	origin.Secure = proto == "https"
	r.Header = append(r.Header,
		Field{Name: forwardedFor, Value: chain}, Field{Name: forwardedHost, Value: host},
		Field{Name: forwardedPort, Value: port}, Field{Name: forwardedProto, Value: proto},
		Field{Name: realIP, Value: address}, Field{Name: RequestID, Value: origin.ID})
	if peer.TLS != nil && len(peer.TLS.VerifiedChains) > 0 {
		leaf := peer.TLS.VerifiedChains[0][0]
		subject, hash := strconv.QuoteToASCII(leaf.Subject.String()), sha256.Sum256(leaf.Raw)
		r.Header.Set(certSubject, subject)
		r.Header.Set(certHash, hex.EncodeToString(hash[:]))
	}
	return origin
}

// Within reports whether one of the networks holds addr.
func Within(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// firstStranger reads from the right: all that stands left of an untrusted hop
// is that hop's own invention.
func firstStranger(client netip.Addr, hops []string, trusted []netip.Prefix) netip.Addr {
	for _, hop := range slices.Backward(hops) {
		addr, err := netip.ParseAddr(hop)
		if err != nil {
			withPort, err := netip.ParseAddrPort(hop)
			if err != nil {
				break
			}
			addr = withPort.Addr()
		}
		if client = addr.Unmap().WithZone(""); !Within(trusted, client) {
			break
		}
	}
	return client
}

func last(header Header, name, fallback string) string {
	if members := header.List(name); members != nil {
		return members[len(members)-1]
	}
	return fallback
}

func replaced(f Field) bool {
	return f.Is(forwardedFor) || f.Is(forwardedHost) || f.Is(forwardedPort) || f.Is(forwardedProto) || f.Is(realIP) || f.Is(RequestID)
}

// claimsOrigin reads an underscore as a dash, as CGI and its heirs do.
func claimsOrigin(f Field) bool {
	if f.Name[0]|0x20 != 'x' {
		return f.Is("Forwarded")
	}
	name := strings.ReplaceAll(strings.ToLower(f.Name), "_", "-")
	return strings.HasPrefix(name, "x-forwarded-") || strings.HasPrefix(name, "x-client-cert-") || replaced(Field{Name: name})
}

// DropClaims takes out of a request's trailer what its header could not have said.
func DropClaims(trailer Header) Header {
	return slices.DeleteFunc(slices.Clone(trailer), claimsOrigin)
}

func newID() string {
	var raw [16]byte
	var text [32]byte
	binary.LittleEndian.PutUint64(raw[:], rand.Uint64())
	binary.LittleEndian.PutUint64(raw[8:], rand.Uint64())
	hex.Encode(text[:], raw[:])
	return string(text[:])
}
