package flowsync

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"slices"
)

// FirstByte is the first byte of every connection: the record type of a TLS handshake.
const FirstByte = 0x16

var (
	errWrongKey     = errors.New("the peer has another fleet.key")
	errWrongVersion = errors.New("the peer does not speak " + protocol)
)

// IsRefusal reports whether a subscription failed because the two nodes do not suit each other,
// and not by the network's fault.
func IsRefusal(err error) bool {
	var op *net.OpError
	alert := errors.As(err, &op) && op.Op == "remote error" // crypto/tls exports no type for these
	return alert || errors.Is(err, errWrongKey) || errors.Is(err, errWrongVersion) || errors.Is(err, errMalformed)
}

// TLSConfig returns the TLS settings for both ends. Each end proves that it has one of the shared
// keys by signing the handshake with a key derived from it. Certificate dates are ignored, so
// clocks need not agree. Sessions are never resumed, so captured traffic cannot be replayed.
func TLSConfig(keys [][]byte) (*tls.Config, error) {
	var signers []ed25519.PrivateKey
	for _, key := range keys {
		seed, err := hkdf.Key(sha256.New, key, nil, "fwd flows", ed25519.SeedSize)
		if err != nil {
			return nil, err
		}
		signers = append(signers, ed25519.NewKeyFromSeed(seed))
	}
	template := &x509.Certificate{}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, signers[0].Public(), signers[0])
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		NextProtos:             []string{protocolWithHistories, protocol},
		Certificates:           []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: signers[0]}},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		InsecureSkipVerify:     true, // there is no CA; VerifyConnection compares the keys themselves
		VerifyConnection: func(s tls.ConnectionState) error {
			presented, _ := s.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
			if !slices.ContainsFunc(signers, func(key ed25519.PrivateKey) bool { return presented.Equal(key.Public()) }) {
				return errWrongKey
			}
			if s.NegotiatedProtocol != protocol && s.NegotiatedProtocol != protocolWithHistories {
				return errWrongVersion
			}
			return nil
		},
	}, nil
}
