package httpmsg

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"net/http"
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
	// RequestIDField is also returned to the client.
	RequestIDField = "X-Request-ID"

	maxRequestID = 128
)

// Origin describes a request's real client, according to the connection and any trusted proxies.
type Origin struct {
	Client    netip.Addr
	HTTPS     bool
	RequestID string
}

// SetForwarded sets X-Forwarded-For and the related fields. The request's own
// values are used only if it came from a trusted proxy, and are removed otherwise.
func SetForwarded(r *Request, conn *ConnInfo, trusted []netip.Prefix) Origin {
	peer, _ := conn.Peer()
	origin := Origin{Client: peer}
	address := origin.Client.String()
	chain, host, port, proto := address, r.Host, strconv.Itoa(int(conn.Local.Port())), "http"
	if conn.TLS != nil {
		proto = "https"
	}
	if InNetworks(trusted, origin.Client) {
		hops := r.Header.List(forwardedFor)
		origin.Client = lastUntrusted(origin.Client, hops, trusted)
		chain, address = strings.Join(append(hops, address), ", "), origin.Client.String()
		host, port, proto = lastValue(r.Header, forwardedHost, host), lastValue(r.Header, forwardedPort, port), lastValue(r.Header, forwardedProto, proto)
		if id := lastValue(r.Header, RequestIDField, ""); len(id) <= maxRequestID {
			origin.RequestID = id
		}
		r.Header = slices.DeleteFunc(r.Header, func(f Field) bool {
			return isSetByProxy(f) || strings.Contains(f.Name, "_") && isForwardingField(f)
		})
	} else {
		r.Header = slices.DeleteFunc(r.Header, isForwardingField)
	}
	if origin.RequestID == "" {
		origin.RequestID = newRequestID()
	}
	origin.HTTPS = proto == "https"
	r.Header = append(r.Header, Field{forwardedFor, chain}, Field{forwardedHost, host}, Field{forwardedPort, port},
		Field{forwardedProto, proto}, Field{realIP, address}, Field{RequestIDField, origin.RequestID})
	if subject, hash := conn.ClientCertificate(); hash != "" {
		r.Header.Set(certSubject, subject)
		r.Header.Set(certHash, hash)
	}
	return origin
}

// ClientCertificate returns the subject, quoted, and the fingerprint of a verified client, or nothing.
func (c *ConnInfo) ClientCertificate() (subject, hash string) {
	if c.TLS == nil || len(c.TLS.VerifiedChains) == 0 {
		return "", ""
	}
	leaf := c.TLS.VerifiedChains[0][0]
	sum := sha256.Sum256(leaf.Raw)
	return strconv.QuoteToASCII(leaf.Subject.String()), hex.EncodeToString(sum[:])
}

// InNetworks reports whether one of the networks holds addr.
func InNetworks(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// lastUntrusted returns the rightmost address in X-Forwarded-For that is not a
// trusted proxy. Anything to the left of it could have been forged by that hop.
func lastUntrusted(client netip.Addr, hops []string, trusted []netip.Prefix) netip.Addr {
	for _, hop := range slices.Backward(hops) {
		addr, err := netip.ParseAddr(hop)
		if err != nil {
			withPort, err := netip.ParseAddrPort(hop)
			if err != nil {
				break
			}
			addr = withPort.Addr()
		}
		client = addr.Unmap().WithZone("")
		if !InNetworks(trusted, client) {
			break
		}
	}
	return client
}

func lastValue(header Header, name, fallback string) string {
	if members := header.List(name); members != nil {
		return members[len(members)-1]
	}
	return fallback
}

func isSetByProxy(f Field) bool {
	return f.Is(forwardedFor) || f.Is(forwardedHost) || f.Is(forwardedPort) || f.Is(forwardedProto) || f.Is(realIP) || f.Is(RequestIDField)
}

// isForwardingField reports whether a field describes the request's origin. It
// treats an underscore as a dash, because CGI and similar interfaces do.
func isForwardingField(f Field) bool {
	if f.Name[0]|0x20 != 'x' {
		return f.Is("Forwarded")
	}
	name := strings.ReplaceAll(strings.ToLower(f.Name), "_", "-")
	return strings.HasPrefix(name, "x-forwarded-") || strings.HasPrefix(name, "x-client-cert-") || isSetByProxy(Field{Name: name})
}

// StripForwarded returns a request's trailer without forwarding fields, which a
// client could otherwise forge there.
func StripForwarded(trailer Header) Header {
	return slices.DeleteFunc(slices.Clone(trailer), isForwardingField)
}

func newRequestID() string {
	var raw [16]byte
	var text [32]byte
	binary.LittleEndian.PutUint64(raw[:], rand.Uint64())
	binary.LittleEndian.PutUint64(raw[8:], rand.Uint64())
	hex.Encode(text[:], raw[:])
	return string(text[:])
}

const maxForwards = "Max-Forwards"

// AddHop adds this proxy to Via, and decrements the Max-Forwards of OPTIONS and TRACE
// (RFC 9110, sections 7.6.3 and 7.6.2). It reports whether the request may be forwarded.
func AddHop(r *Request) (forward bool, malformed *Malformed) {
	r.Header.Add("Via", via(r.Proto))
	if r.Method != http.MethodOptions && r.Method != http.MethodTrace {
		return true, nil
	}
	limits := r.Header.List(maxForwards)
	if limits == nil {
		return true, nil
	}
	// A number that is out of range counts as the largest.
	left, err := strconv.ParseUint(limits[0], 10, 31)
	if len(limits) > 1 || errors.Is(err, strconv.ErrSyntax) {
		return false, BadRequest("Max-Forwards is not one number")
	}
	if left > 0 {
		r.Header.Set(maxForwards, strconv.FormatUint(left-1, 10))
	}
	return left > 0, nil
}

func via(proto string) string {
	if proto == "HTTP/1.1" { // spares most requests an allocation
		return "1.1 fwd"
	}
	return strings.TrimPrefix(proto, "HTTP/") + " fwd"
}
