package proxy

import (
	"context"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/wire/httpmsg"
)

var (
	denied      = &dispatch.Fault{Status: http.StatusForbidden, Cause: "denied"}
	rateLimited = &dispatch.Fault{Status: http.StatusTooManyRequests, Cause: "rate_limited"}
	noRoute     = &dispatch.Fault{Status: http.StatusNotFound, Cause: "no_route"}

	errBodyTooLarge = &httpmsg.Malformed{Status: http.StatusRequestEntityTooLarge, Reason: "the body is too large"}
)

// request is one request, from its head to its line in the log.
type request struct {
	httpmsg.Responder
	service *Service
	peer    *httpmsg.Peer
	message *httpmsg.Request
	began   time.Time

	origin  httpmsg.Origin
	host    string // as the client gave it
	subject Subject
	route   *config.Route
	pool    string
	job     dispatch.Job

	status   int
	fault    *dispatch.Fault
	bytesIn  atomic.Int64
	bytesOut int64
}

// Serve implements httpmsg.Handler.
func (s *Service) Serve(ctx context.Context, peer *httpmsg.Peer, message *httpmsg.Request, w httpmsg.Responder) error {
	r := s.begin(peer, message, w)
	defer r.finish()
	r.origin = httpmsg.Stamp(message, peer, s.TrustedProxies)
	var err error
	r.subject, err = Describe(message, r.origin.Client)
	switch {
	case !r.allowed():
		return r.refuse(denied)
	case !s.Access.Request(r.origin.Client):
		return r.refuse(rateLimited)
	case err != nil:
		return r.refuse(dispatch.Malformed(httpmsg.Bad(err.Error())))
	case s.Limits.BodySize > 0 && message.Length > s.Limits.BodySize:
		return r.refuse(dispatch.Malformed(errBodyTooLarge))
	case s.Challenge != nil && strings.HasPrefix(r.subject.Path, certs.ChallengePath):
		if answer, ok := s.Challenge(r.subject.Host, r.subject.Path); ok {
			return r.answer(http.StatusOK, answer)
		}
	}
	switch r.route = Find(s.Routes, &r.subject); {
	case r.route == nil:
		return r.refuse(noRoute)
	case r.route.Respond != nil:
		return r.answer(r.route.Respond.Status, r.route.Respond.Body)
	case r.route.Redirect != nil:
		return r.answer(r.route.Redirect.Status, "", httpmsg.Field{Name: "Location", Value: Location(r.route, &r.subject)})
	}
	return r.forward(ctx)
}

// Refuse implements httpmsg.Handler.
func (s *Service) Refuse(peer *httpmsg.Peer, method string, why *httpmsg.Malformed, w httpmsg.Responder) error {
	r := s.begin(peer, &httpmsg.Request{Method: method}, w)
	defer r.finish()
	r.origin.Client = peer.Remote.Addr()
	return r.refuse(dispatch.Malformed(why))
}

func (s *Service) begin(peer *httpmsg.Peer, message *httpmsg.Request, w httpmsg.Responder) *request {
	s.Counters.traffic.Requests.Add(1)
	s.Counters.active.Add(1)
	return &request{Responder: w, service: s, peer: peer, message: message, host: message.Host, began: time.Now()}
}

func (r *request) allowed() bool { return r.service.Access.Allows(r.origin.Client) }

func (r *request) forward(ctx context.Context) error {
	switch further, why := httpmsg.Hop(r.message); {
	case why != nil:
		return r.refuse(dispatch.Malformed(why))
	case !further && r.message.Method == http.MethodTrace:
		return r.answer(http.StatusNotImplemented, "") // a reflection would show scripts the client's credentials
	case !further:
		return r.answer(http.StatusOK, "")
	}
	r.pool = r.choosePool()
	r.rewrite()
	r.job = dispatch.Job{
		Request: r.message, Client: r.origin.Client, Secure: r.origin.Secure, Port: r.peer.ListenPort,
		Timeouts: r.service.Timeouts, Inform: r.Inform,
	}
	r.job.Timeouts.Response = r.route.ResponseTimeout
	answer, fault := r.service.Pools[r.pool].Do(ctx, &r.job)
	if fault != nil {
		return r.refuse(fault)
	}
	defer answer.Close()
	r.complete(answer.Response)
	if answer.Tunnel != nil {
		return r.tunnel(answer)
	}
	return r.relay(answer)
}

// choosePool keeps a session on its side of a split.
func (r *request) choosePool() string {
	shares := r.route.Pools
	if len(shares) == 1 {
		return shares[0].Pool
	}
	hash := rand.Uint64()
	for _, share := range shares {
		if seated, key := r.service.Pools[share.Pool].Session(r.message.Header); seated && share.Weight > 0 {
			return share.Pool
		} else if key != "" {
			hash = xxhash.Sum64String("split " + key) // unrelated to the hash that picks the backend
		}
	}
	return Split(shares, hash)
}

func (r *request) rewrite() {
	m := r.message
	if path := Path(r.route, &r.subject); len(path)+len(r.subject.Query) != len(m.Target) || !strings.HasPrefix(m.Target, path) {
		m.Target = path + r.subject.Query
	}
	if r.route.RewriteHost != "" {
		m.Host = r.route.RewriteHost
	} else if m.Host == "" { // HTTP/1.0
		m.Host = r.peer.Local.String()
	}
	Change(&m.Header, &r.service.RequestHeaders)
	Change(&m.Header, &r.route.RequestHeaders)
	if _, whole := m.Body.(*httpmsg.Whole); whole {
		r.bytesIn.Store(m.Length)
	} else if m.Body != nil {
		m.Body = meteredBody{m.Body, r}
	}
}

// meteredBody counts a request's body, and holds it to the limit.
type meteredBody struct {
	httpmsg.Body
	request *request
}

func (b meteredBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	if !b.request.allowed() {
		return 0, denied
	}
	if total, limit := b.request.bytesIn.Add(int64(n)), b.request.service.Limits.BodySize; limit > 0 && total > limit {
		return 0, errBodyTooLarge
	}
	return n, err
}

func (b meteredBody) Trailer() httpmsg.Header { return httpmsg.DropClaims(b.Body.Trailer()) }
