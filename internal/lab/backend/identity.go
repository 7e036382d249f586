// Package backend is the server that a lab's backends run (server.go), and its
// client (client.go).
//
// Every answer starts with, or carries, the server's Identity:
//
//	HTTP  GET /                         the identity
//	      GET /download?seed=S&bytes=N  N bytes drawn from seed S
//	      POST /upload                  the SHA-256 of the body
//	      GET /healthz                  200, or 503 after SetHealthy(false)
//	TCP   the identity, then an echo of all that is sent
//	UDP   the identity and the datagram, in one datagram
package backend

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
)

// The ports that a server listens on, at all of its host's addresses.
const (
	HTTPPort      = 80
	OtherHTTPPort = 8080 // the same service, to show a rewritten port
	EchoPort      = 7    // TCP and UDP
	OtherEchoPort = 7007
)

const (
	identityHeader = "Backend-Identity"
	identityFormat = "%s saw %s on %s"
)

// Identity names the server that answered, and the addresses that it saw on the request.
type Identity struct {
	Name   string
	Client netip.AddrPort
	Server netip.AddrPort
}

func (id Identity) String() string {
	return fmt.Sprintf(identityFormat, id.Name, id.Client, id.Server)
}

func parseIdentity(line string) (id Identity, err error) {
	var client, server string
	if _, err := fmt.Sscanf(line, identityFormat, &id.Name, &client, &server); err != nil {
		return id, fmt.Errorf("%q is not a backend's identity: %w", line, err)
	}
	return id, cmp.Or(id.Client.UnmarshalText([]byte(client)), id.Server.UnmarshalText([]byte(server)))
}

// Content returns pseudo-random bytes that depend only on the seed.
func Content(seed uint64, size int64) io.Reader {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	return io.LimitReader(rand.NewChaCha8(key), size)
}
