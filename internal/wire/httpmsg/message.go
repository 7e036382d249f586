// Package httpmsg is what requests and responses are between the two sides of
// the HTTP tier, whichever version of HTTP carried them. Framing and hop-by-hop
// fields have been taken out of a message's header: each side writes its own.
package httpmsg

import (
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"net/netip"
)

// UnknownLength is the length of a message that states none.
const UnknownLength = -1

// Request is one request.
type Request struct {
	Method string
	Target string // path and query, or *
	Host   string
	Proto  string // such as HTTP/1.1
	Header Header
	Length int64
	Body   Body // nil: none

	WebSocket       bool // it asks for that upgrade
	ExpectContinue  bool // its client waits for 100 Continue, which the first Read of Body sends
	AcceptsTrailers bool // its client accepts trailers
}

// Idempotent reports whether sending r twice does no more than sending it once
// (RFC 9110, section 9.2.2).
func (r *Request) Idempotent() bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete:
		return true
	}
	return false
}

// Response is one final response, or a switch to WebSocket.
type Response struct {
	Status int
	Header Header
	Length int64
	Body   Body   // nil: none
	Tunnel Tunnel // set with status 101

	WebSocket bool // its status is 426, and it asks for that upgrade
}

// Bodiless reports whether a response has no body, whatever length it states.
func Bodiless(method string, status int) bool {
	return method == http.MethodHead || status < 200 || status == http.StatusNoContent || status == http.StatusNotModified
}

// Body is a message's content. One that is cut short never ends in io.EOF.
type Body interface {
	io.Reader
	// Ready reports whether Read is sure to return without waiting.
	Ready() bool
	// Trailer may be called once Read has returned io.EOF.
	Trailer() Header
}

// Tunnel is a connection that has left HTTP.
type Tunnel interface {
	io.ReadWriteCloser
	CloseWrite() error
}

// ConnInfo describes the connection that a request came by.
type ConnInfo struct {
	Remote, Local netip.AddrPort // those of the PROXY header, if there was one
	ListenPort    uint16
	TLS           *tls.ConnectionState // nil: cleartext
}

// Responder sends one response: any number of Inform, and then either Switch,
// or Begin, any number of Write and Flush, and End.
type Responder interface {
	WriteInterim(status int, header Header)
	SwitchProtocols(*Response) (Tunnel, error)
	// WriteHead does not read the response's Body.
	WriteHead(*Response)
	BodyWriter
}

// Handler answers requests.
type Handler interface {
	// Serve may change the request. ctx ends if the client goes away. An error
	// aborts the response, so that the client cannot take it for complete.
	Serve(ctx context.Context, conn *ConnInfo, r *Request, w Responder) error
	// Reject answers what could not be read as a request. The method may be "".
	Reject(conn *ConnInfo, method string, malformed *Malformed, w Responder) error
}

// Malformed is a message that breaks the protocol or a limit.
type Malformed struct {
	Status int // what a client that sent it is told
	Reason string
}

func (m *Malformed) Error() string { return m.Reason }

// BadRequest is a Malformed with status 400.
func BadRequest(reason string) *Malformed { return &Malformed{http.StatusBadRequest, reason} }
