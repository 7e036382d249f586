package dispatch

import (
	"math/rand/v2"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/httpmsg"
)

// Session tells a split what keeps a request in place: a cookie that this pool
// has set, or the value of the field that it hashes.
func (p *Pool) Session(header httpmsg.Header) (seated bool, key string) {
	s := p.state.Load()
	_, seated = s.seats[s.cookie(header)]
	return seated, s.key(header)
}

func (s *state) cookie(header httpmsg.Header) string {
	if s.seats == nil {
		return ""
	}
	return Presented(header, s.Sticky.Cookie)
}

func (s *state) key(header httpmsg.Header) string {
	if s.Sticky == nil || s.Sticky.Header == "" {
		return ""
	}
	return header.Get(s.Sticky.Header)
}

// pickFirst counts the request on the backend that it returns.
func (j *Job) pickFirst(now balance.Request) (*backend, *Fault) {
	s := j.state
	if s.Sticky != nil {
		if seat, ok := s.seats[s.cookie(j.Request.Header)]; ok && s.picker.PickAt(seat.index) {
			return s.backends[seat.id], nil
		}
		if key := s.key(j.Request.Header); key != "" {
			if id, ok := s.picker.PickByHash(xxhash.Sum64String(key), nil); ok {
				return s.backends[id], nil
			}
		}
	}
	switch id, outcome := s.picker.Pick(now); outcome {
	case balance.Picked:
		return s.backends[id], nil
	case balance.AllFull:
		return nil, backendsFull
	}
	return nil, noBackend
}

// pickOther takes the pool as it is now, and leaves the policy's turn alone: a
// retry that took one would send the failing backend more than its share.
func (j *Job) pickOther() *backend {
	s, hash := j.pool.state.Load(), rand.Uint64()
	if key := s.key(j.Request.Header); key != "" {
		hash = xxhash.Sum64String(key)
	}
	if id, ok := s.picker.PickByHash(hash, j.tried); ok {
		return s.backends[id]
	}
	return nil
}

// stick gives the client a cookie, unless it has the right one. A session does
// not move for a hedge that happened to be faster.
func (j *Job) stick(a *Answer) {
	s := j.state
	token := s.tokens[a.backend.id]
	if token == "" {
		return
	}
	presented := s.cookie(j.Request.Header)
	if _, seated := s.seats[presented]; presented != token && (!seated || !a.hedge) {
		a.Header.Add("Set-Cookie", SetCookie(s.Sticky, token, j.Secure))
	}
}
