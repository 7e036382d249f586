package proxy

import (
	"slices"
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// maxDiscarded is how much of a replaced body is read, so that its connection can be reused.
const maxDiscarded = 64 << 10

// errorPage returns the route's page for a status, or else the service's, or nil.
func (r *request) errorPage(status int) (page *config.ErrorPage) {
	if r.route != nil {
		page = r.route.ErrorPages.For(status)
	}
	if page == nil {
		page = r.service.ErrorPages.For(status)
	}
	if page != nil {
		r.service.Counters.errorPages.Add(1)
	}
	return page
}

// intercept replaces the body of a backend's response, if there is a page for its status. The
// fields that are not about the body stay, such as WWW-Authenticate, Retry-After and Set-Cookie.
func (r *request) intercept(response *httpmsg.Response) {
	page := r.errorPage(response.Status)
	if page == nil {
		return
	}
	discard(response)
	response.Header = slices.DeleteFunc(response.Header, describesBody)
	response.Header.Add("Content-Type", page.ContentType)
	response.Length, response.Body = int64(len(page.Body)), nil
	if !httpmsg.Bodiless(r.message.Method, response.Status) {
		response.Body = &httpmsg.MemoryBody{Unread: []byte(page.Body)}
	}
}

// discard reads a short body. It does not wait for one that may never end.
func discard(response *httpmsg.Response) {
	short := 0 < response.Length && response.Length <= maxDiscarded
	for left := int64(maxDiscarded); response.Body != nil && left >= 0 && (short || response.Body.Ready()); {
		var piece [1024]byte
		n, err := response.Body.Read(piece[:])
		if err != nil {
			return
		}
		left -= int64(n)
	}
}

func describesBody(f httpmsg.Field) bool {
	name := strings.ToLower(f.Name)
	return strings.HasPrefix(name, "content-") && name != "content-range" ||
		slices.Contains([]string{"etag", "last-modified", "trailer", "digest", "repr-digest"}, name)
}
