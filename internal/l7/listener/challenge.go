package listener

import (
	"crypto/tls"
	"fmt"
	"net"

	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/wire/http1"
	"example.com/fwd/internal/wire/httpmsg"
)

const challengeHeadSize = 8 << 10

// answerChallenge serves a client that the rules refuse, since an ACME authority does not
// say where it validates from. Only an open challenge gets an answer, and no byte else is sent.
func (c *clientConn) answerChallenge(challenges *certs.Challenges) {
	if !challenges.AnyOpen() || c.ModeTCP && c.TLS == nil {
		return
	}
	if c.TLS != nil {
		_ = tls.Server(c.Conn, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if config, _ := challenges.TLSConfig(hello); config != nil {
				return config, nil
			}
			c.Close() // before an alert is sent
			return nil, net.ErrClosed
		}}).Handshake() // the authority reports a failure
		return
	}
	request, _, err := http1.NewReader(c.Conn, challengeHeadSize).ReadRequest()
	if err != nil {
		return
	}
	host, _ := httpmsg.SplitHost(request.Host)
	if answer, open := challenges.HTTPAnswer(request.Method, host, request.Target); open {
		fmt.Fprintf(c.Conn, "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s", len(answer), answer)
	}
}
