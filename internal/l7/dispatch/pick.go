package dispatch

import (
	"math/rand/v2"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/httpmsg"
)

// StickySession tells a split what keeps a request in place: a cookie that this pool
// has set, or the value of the field that it hashes.
func (p *Pool) StickySession(header httpmsg.Header) (hasCookie bool, key string) {
	s := p.state.Load()
	_, hasCookie = s.targets[s.cookie(header)]
	return hasCookie, s.hashKey(header)
}

func (s *poolState) cookie(header httpmsg.Header) string {
	if s.targets == nil {
		return ""
	}
	return cookieValue(header, s.Sticky.Cookie)
}

func (s *poolState) hashKey(header httpmsg.Header) string {
	if s.Sticky == nil || s.Sticky.Header == "" {
		return ""
	}
	return header.Get(s.Sticky.Header)
}

// pickFirst counts the request on the backend that it returns.
func (j *Job) pickFirst(request balance.Request) (*backend, *Fault) {
	s := j.state
	if s.Sticky != nil {
		if target, ok := s.targets[s.cookie(j.Request.Header)]; ok {
			if s.picker.PickAt(target.index) {
				return s.backends[target.id], nil
			}
		}
		if key := s.hashKey(j.Request.Header); key != "" {
			if id, ok := s.picker.PickByHash(xxhash.Sum64String(key), nil); ok {
				return s.backends[id], nil
			}
		}
	}
	switch id, outcome := s.picker.Pick(request); outcome {
	case balance.Picked:
		return s.backends[id], nil
	case balance.AllFull:
		return nil, backendsFull
	}
	return nil, noBackend
}

// pickUntried takes the pool as it is now, and leaves the policy's turn alone: a
// retry that took one would send the failing backend more than its share.
func (j *Job) pickUntried() *backend {
	s, hash := j.pool.state.Load(), rand.Uint64()
	if key := s.hashKey(j.Request.Header); key != "" {
		hash = xxhash.Sum64String(key)
	}
	if id, ok := s.picker.PickByHash(hash, j.tried); ok {
		return s.backends[id]
	}
	return nil
}

// setStickyCookie gives the client a cookie, unless it has the right one. A session does
// not move for a hedge that happened to be faster.
func (j *Job) setStickyCookie(a *Attempt) {
	s := j.state
	token := s.tokens[a.backend.id]
	if token == "" {
		return
	}
	presented := s.cookie(j.Request.Header)
	if _, valid := s.targets[presented]; presented != token && (!valid || !a.hedge) {
		a.Header.Add("Set-Cookie", formatSetCookie(s.Sticky, token, j.HTTPS))
	}
}
