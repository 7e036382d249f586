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

// stickyToken is the value that stands for a backend. Nodes and releases agree on it
// only while this stays as it is.
func stickyToken(secret []byte, pool, address string) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("fwd sticky 1\x00" + pool + "\x00" + address))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:stickyTokenBytes])
}

// cookieValue returns the value of a request's cookie, or "".
func cookieValue(header httpmsg.Header, name string) string {
	for line := range header.Values("Cookie") {
		for cookie := range strings.SplitSeq(line, ";") {
			if key, value, _ := strings.Cut(httpmsg.TrimSpace(cookie), "="); key == name {
				return value
			}
		}
	}
	return ""
}

// formatSetCookie is the field's value that gives a client its token.
func formatSetCookie(settings *config.Sticky, token string, https bool) string {
	cookie := http.Cookie{
		Name: settings.Cookie, Value: token, Path: "/", MaxAge: int(settings.TTL.Seconds()),
		HttpOnly: true, Secure: https, SameSite: http.SameSiteLaxMode,
	}
	return cookie.String()
}
