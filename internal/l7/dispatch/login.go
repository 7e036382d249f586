package dispatch

import (
	"slices"
	"strings"

	"example.com/fwd/internal/wire/httpmsg"
)

// loginSchemes begin the credentials that log in a whole connection (RFC 4559). The
// challenge that invites them holds no state, and a client need not wait for it.
var loginSchemes = []string{"NTLM", "Negotiate", "Nego2", "Kerberos"}

func carriesLogin(header httpmsg.Header) bool {
	return slices.ContainsFunc(header, func(f httpmsg.Field) bool {
		return (f.Is("Authorization") || f.Is("Proxy-Authorization")) && slices.ContainsFunc(loginSchemes, func(scheme string) bool {
			return len(f.Value) >= len(scheme) && strings.EqualFold(f.Value[:len(scheme)], scheme)
		})
	})
}

// loginOf returns the backend at which a client connection has logged in, or nil.
func (p *Pool) loginOf(client *httpmsg.ConnInfo) *backend {
	found, _ := p.logins.Load(client)
	b, _ := found.(*backend)
	return b
}

// pickLogin picks the backend of the client's login, if it has one that can take the request.
// From its first credentials on, a client's requests use private connections.
func (j *Job) pickLogin() *backend {
	b, s := j.pool.loginOf(j.Conn), j.state
	j.private = b != nil || carriesLogin(j.Request.Header)
	if b == nil || s.backends[b.id] != b {
		return nil
	}
	if index := slices.Index(s.picker.IDs(), b.id); index >= 0 && s.picker.PickAt(index) {
		return b
	}
	return nil
}

// keepLogin sends the client's later requests to b.
func (j *Job) keepLogin(b *backend) {
	logins, client := &j.pool.logins, j.Conn
	if _, known := logins.Swap(client, b); !known {
		client.AtEnd(func() { logins.Delete(client) })
	}
}
