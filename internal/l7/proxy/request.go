package proxy

import (
	"context"
	"net/http"
	"time"

	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/wire/httpmsg"
)

var (
	denied      = &dispatch.Fault{Status: http.StatusForbidden, Cause: "denied"}
	rateLimited = &dispatch.Fault{Status: http.StatusTooManyRequests, Cause: "rate_limited"}
	noRoute     = &dispatch.Fault{Status: http.StatusNotFound, Cause: "no_route"}

	errAmbiguousPath = httpmsg.BadRequest("the path could lead a backend to another place than its route does")
	errBodyTooLarge  = &httpmsg.Malformed{Status: http.StatusRequestEntityTooLarge, Reason: "the body is too large"}
)

// request is the state of one request, from its head to its access log entry.
type request struct {
	passage
	httpmsg.Responder
	ctx     context.Context
	message *httpmsg.Request

	host  string // before any rewrite
	input matchInput
	// challenge is set for an open ACME challenge, to which no rule applies.
	challenge bool

	status int
	// tunnelled is set once a relay has the attempt, and will finish the request.
	tunnelled bool
}

// Serve implements httpmsg.Handler.
func (s *Service) Serve(ctx context.Context, conn *httpmsg.ConnInfo, message *httpmsg.Request, w httpmsg.Responder) (err error) {
	r := s.newRequest(conn, message, w)
	r.ctx = ctx
	defer func() {
		if !r.tunnelled {
			r.finish()
		}
	}()
	if panicked := panics.Catch(func() { err = r.serve(ctx) }); panicked != nil {
		r.fault = dispatch.Panicked(panicked)
		return panicked // the response may have begun, so it is reset
	}
	return err
}

func (r *request) serve(ctx context.Context) error {
	s, conn, message := r.service, r.conn, r.message
	r.origin = httpmsg.SetForwarded(message, conn, s.TrustedProxies)
	var err error
	r.input, err = newMatchInput(message, r.origin.Client)
	if answer, open := s.Challenges.HTTPAnswer(message.Method, r.input.host, r.input.path); open {
		r.challenge = true
		return r.respond(http.StatusOK, answer)
	}
	if !r.allowed() {
		return r.reject(denied)
	}
	if !s.Access.AdmitRequest(r.origin.Client) {
		return r.rejectRate(s.RequestLimit.PerSource)
	}
	switch {
	case err != nil:
		return r.reject(dispatch.Malformed(httpmsg.BadRequest(err.Error())))
	case s.Limits.BodySize > 0 && message.Length > s.Limits.BodySize:
		return r.reject(dispatch.Malformed(errBodyTooLarge))
	}
	r.route = findRoute(s.Routes, &r.input)
	if r.route == nil {
		return r.reject(noRoute)
	} else if r.input.ambiguous(s.Routes, r.route) {
		return r.reject(dispatch.Malformed(errAmbiguousPath))
	}
	switch limit := r.exceededLimit(); {
	case limit != nil:
		return r.rejectRate(limit.Rate)
	case r.route.Respond != nil && r.route.Respond.Body == "":
		return r.respondError(r.route.Respond.Status, "")
	case r.route.Respond != nil:
		return r.respond(r.route.Respond.Status, r.route.Respond.Body)
	case r.route.Redirect != nil:
		return r.respond(r.route.Redirect.Status, "", httpmsg.Field{Name: "Location", Value: redirectLocation(r.route, &r.input)})
	}
	return r.forward(ctx)
}

// Reject implements httpmsg.Handler.
func (s *Service) Reject(conn *httpmsg.ConnInfo, method string, malformed *httpmsg.Malformed, w httpmsg.Responder) error {
	r := s.newRequest(conn, &httpmsg.Request{Method: method}, w)
	defer r.finish()
	r.origin.Client, _ = conn.Peer()
	return r.reject(dispatch.Malformed(malformed))
}

func (s *Service) newRequest(conn *httpmsg.ConnInfo, message *httpmsg.Request, w httpmsg.Responder) *request {
	s.Counters.traffic.Requests.Add(1)
	s.Counters.active.Add(1)
	return &request{passage: passage{service: s, conn: conn, start: time.Now()}, Responder: w, message: message, host: message.Host}
}

// allowed checks the address at which the request began, and any to which its client has migrated.
func (r *request) allowed() bool {
	s := r.service
	peer, admitted := r.conn.Peer()
	if r.conn.Migrated != nil && peer != r.origin.Client && !httpmsg.InNetworks(s.TrustedProxies, peer) {
		admitted = admitted && s.Access.Allows(peer)
	}
	return r.challenge || admitted && s.Access.Allows(r.origin.Client)
}

func (r *request) forward(ctx context.Context) error {
	forward, malformed := httpmsg.AddHop(r.message)
	switch {
	case malformed != nil:
		return r.reject(dispatch.Malformed(malformed))
	case !forward && r.message.Method == http.MethodTrace:
		return r.respond(http.StatusNotImplemented, "") // echoing the request would expose the client's credentials to scripts
	case !forward:
		return r.respond(http.StatusOK, "")
	}
	if err := r.paceRequest(); err != nil {
		return r.reject(dispatch.ClientGone)
	}
	r.pool = r.choosePool()
	r.rewriteRequest()
	r.job = dispatch.Job{
		Request: r.message, Conn: r.conn, Client: r.origin.Client, HTTPS: r.origin.HTTPS,
		Timeouts: r.service.Timeouts, OnInterim: r.WriteInterim,
	}
	r.job.Timeouts.Response = r.route.ResponseTimeout
	attempt, fault := r.service.Pools[r.pool].Do(ctx, &r.job)
	if fault != nil {
		return r.reject(fault)
	}
	defer func() {
		if !r.tunnelled {
			attempt.Close()
		}
	}()
	if hidden := r.job.HiddenFailures; hidden > 0 {
		r.service.Counters.hiddenFailures.Add(uint64(hidden))
	}
	r.countResponseHead(attempt.Header)
	if r.route.RewriteLocation != nil {
		r.rewriteLocations(attempt.Header, attempt.BackendName())
	}
	if r.route.InterceptErrors {
		r.intercept(attempt.Response)
	}
	r.finishHeader(attempt.Response)
	if attempt.Tunnel != nil {
		return r.tunnel(attempt)
	}
	return r.relayResponse(attempt)
}

// meteredBody counts the bytes of a request's body, and fails once the body
// exceeds the size limit or its client is denied.
type meteredBody struct {
	httpmsg.Body
	request *request
}

func (b meteredBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	if !b.request.allowed() {
		return 0, denied
	}
	if err := b.request.service.pace(b.request.ctx, n, nil); err != nil {
		return 0, err
	}
	total := b.request.countIn(n)
	if limit := b.request.service.Limits.BodySize; limit > 0 && total > limit {
		return 0, errBodyTooLarge
	}
	return n, err
}

func (b meteredBody) Trailer() httpmsg.Header { return httpmsg.StripForwarded(b.Body.Trailer()) }

// finish counts the request, and logs it.
func (r *request) finish() {
	if e := r.end(); e != nil {
		e.ID, e.Proto, e.Method, e.Status = r.origin.RequestID, r.message.Proto, truncate(r.message.Method), r.status
		e.Host, e.Path, e.UserAgent = truncate(r.host), truncate(r.input.path), truncate(r.message.Header.Get("User-Agent"))
		r.service.Log.Write(e)
	}
}
