package dispatch

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strings"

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
// request has a login or a valid cookie of this pool, and the key of its session.
func (t Target) StickySession(client *httpmsg.ConnInfo, header httpmsg.Header) (belongs bool, key string) {
	s := t.state()
	token, key := s.session(header)
	_, hasCookie := s.targets[token]
	return hasCookie || t.pool.loginOf(client) != nil, key
}

// session returns a request's sticky token, and the key to hash if that names no backend.
func (s *poolState) session(header httpmsg.Header) (token, key string) {
	switch {
	case s.Sticky == nil:
	case s.Sticky.Cookie != "":
		token = header.Cookie(s.Sticky.Cookie)
	case s.Sticky.AppCookie != "":
		token, key = unmark(header.Cookie(s.Sticky.AppCookie))
	case s.Sticky.Header != "":
		key = header.Get(s.Sticky.Header)
	}
	return token, key
}

// readSession notes what places the job's request, and takes fwd's tokens out of the application's cookies.
func (j *Job) readSession() {
	s := j.state
	j.token, j.key = s.session(j.Request.Header)
	if s.Sticky != nil && s.Sticky.Hash == config.HashPath {
		j.key, _, _ = strings.Cut(j.Request.Target, "?")
	} else if s.Sticky != nil && s.Sticky.Hash == config.HashPathAndQuery {
		j.key = j.Request.Target
	}
	if s.AppCookies != nil {
		j.Request = unmarkCookies(j.Request, s.AppCookies)
	}
}

// setStickyCookie sets the cookie for a's backend, unless the client has it already.
// A valid session is not moved just because a hedge was faster.
func (j *Job) setStickyCookie(a *Attempt) {
	s := j.state
	token := s.tokens[a.backend.id]
	if token == "" {
		return
	}
	if s.Sticky.AppCookie != "" {
		markCookies(a.Header, s.Sticky.AppCookie, token)
	} else if _, valid := s.targets[j.token]; j.token != token && (!valid || !a.hedge) {
		a.Header.Add("Set-Cookie", formatSetCookie(s.Sticky, token, j.HTTPS))
	}
}
