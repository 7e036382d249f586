package dispatch

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net/http"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

const stickyTokenBytes = 18

// stickyToken returns the cookie value for a backend. It is a signature of the
// address, so it reveals nothing, cannot be forged, and is the same on every node
// that has the secret. The formula must not change: browsers keep tokens across upgrades.
func stickyToken(secret []byte, pool, address string) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("fwd sticky 1\x00" + pool + "\x00" + address))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:stickyTokenBytes])
}

func formatSetCookie(settings *config.Sticky, token string, https bool) string {
	cookie := http.Cookie{
		Name: settings.Cookie, Value: token, Path: "/", MaxAge: int(settings.TTL.Seconds()),
		HttpOnly: true, Secure: https, SameSite: http.SameSiteLaxMode,
	}
	return cookie.String()
}

type stickyTarget struct {
	index int // in the picker
	id    uint32
}

func (s *poolState) indexStickyTokens() {
	s.targets, s.tokens = map[string]stickyTarget{}, map[uint32]string{}
	for index, id := range s.picker.IDs() {
		for i, secret := range s.Sticky.Secrets {
			token := stickyToken(secret, s.name, s.backends[id].member.Load().Address)
			s.targets[token] = stickyTarget{index, id}
			if i == 0 {
				s.tokens[id] = token
			}
		}
	}
}

// StickySession helps a traffic split keep a session in one pool. It reports whether the
// request has a login or a valid cookie of this pool, and the value of its sticky header.
func (t Target) StickySession(client *httpmsg.ConnInfo, header httpmsg.Header) (belongs bool, key string) {
	s := t.state()
	_, hasCookie := s.targets[s.cookie(header)]
	return hasCookie || t.pool.loginOf(client) != nil, s.hashKey(header)
}

func (s *poolState) cookie(header httpmsg.Header) string {
	if s.targets == nil {
		return ""
	}
	return header.Cookie(s.Sticky.Cookie)
}

func (s *poolState) hashKey(header httpmsg.Header) string {
	if s.Sticky == nil || s.Sticky.Header == "" {
		return ""
	}
	return header.Get(s.Sticky.Header)
}

// setStickyCookie sets the cookie for a's backend, unless the client has it already.
// A valid session is not moved just because a hedge was faster.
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
