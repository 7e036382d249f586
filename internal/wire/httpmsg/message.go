// Package httpmsg defines the requests and responses that pass through the HTTP tier,
// independent of HTTP version. Their headers hold no framing or hop-by-hop fields,
// which each side writes for itself. The package also validates requests, normalises
// paths, and sets the Via and X-Forwarded fields. Start reading at message.go.
package httpmsg

import (
	"context"
	"io"
	"net/http"
)

// UnknownLength is the length of a message that states none.
const UnknownLength = -1

// Request is a parsed request, whose body may still be arriving.
type Request struct {
	Method string
	Target string // path and query, or *
	Host   string
	Proto  string // such as HTTP/1.1
	Header Header
	Length int64
	Body   Body // nil: none

	Upgrade         string // the protocols that the client offers to switch to, if any
	ExpectContinue  bool   // the client waits for 100 Continue, which the first Read of Body sends
	AcceptsTrailers bool   // the client sent TE: trailers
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

// Response is one final response, or a switch to another protocol.
type Response struct {
	Status int
	Reason string // an HTTP/1 backend's phrase for the status, if it gave one
	Header Header
	Length int64
	Body   Body   // nil: none
	Tunnel Tunnel // set with status 101

	Upgrade string // the protocol that a 101 switches to, or those of which a 426 requires one
	// WantsBody is set if the backend is sent the rest of the request's body even after this response.
	WantsBody bool
}

// Bodiless reports whether a response has no body, whatever length it states.
func Bodiless(method string, status int) bool {
	return method == http.MethodHead || status < 200 || status == http.StatusNoContent || status == http.StatusNotModified
}

// Body is a message's content. A truncated body ends in an error other than io.EOF.
type Body interface {
	io.Reader
	// Ready reports whether Read is sure to return without waiting.
	Ready() bool
	// Trailer may be called once Read has returned io.EOF.
	Trailer() Header
}

// Tunnel is a connection after 101 Switching Protocols.
type Tunnel interface {
	// Read returns 0 and nil if nothing comes soon. Close is a reset, unless it follows CloseWrite.
	io.ReadWriteCloser
	CloseWrite() error
	// AwaitDelivery waits a while for what has been written to arrive.
	AwaitDelivery()
	// Park calls resume on a new goroutine, once there may be something to read or after Close.
	Park(resume func())
}

// Responder sends one response. Any number of WriteInterim calls come first. Then
// comes either SwitchProtocols, or WriteHead followed by the body and End.
type Responder interface {
	WriteInterim(status int, header Header)
	// SwitchProtocols hands the connection over. Unless it fails, that stays open after Serve, until release.
	SwitchProtocols(*Response) (client Tunnel, release func(), err error)
	// WriteHead does not read the response's Body.
	WriteHead(*Response)
	BodyWriter
}

// Handler answers requests.
type Handler interface {
	// Serve may change the request. ctx ends if the client goes away. An error
	// aborts the response, so that the client cannot take it for complete.
	Serve(ctx context.Context, conn *ConnInfo, r *Request, w Responder) error
	// Reject answers a request that could not be parsed. The method may be "".
	Reject(conn *ConnInfo, method string, malformed *Malformed, w Responder) error
}

// Malformed is the error for a message that breaks the protocol or a limit.
type Malformed struct {
	Status int // the response status, if a client sent the message
	Reason string
}

func (m *Malformed) Error() string { return m.Reason }

// BadRequest returns a Malformed with status 400.
func BadRequest(reason string) *Malformed { return &Malformed{http.StatusBadRequest, reason} }
