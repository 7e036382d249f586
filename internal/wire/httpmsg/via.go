package httpmsg

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
)

const maxForwards = "Max-Forwards"

// AddHop adds this proxy to Via, and decrements the Max-Forwards of OPTIONS and TRACE
// (RFC 9110, sections 7.6.3 and 7.6.2). It reports whether the request may be forwarded.
func AddHop(r *Request) (forward bool, malformed *Malformed) {
	r.Header.Add("Via", via(r.Proto))
	if r.Method != http.MethodOptions && r.Method != http.MethodTrace {
		return true, nil
	}
	limits := r.Header.List(maxForwards)
	if limits == nil {
		return true, nil
	}
	// A number that is out of range counts as the largest.
	left, err := strconv.ParseUint(limits[0], 10, 31)
	if len(limits) > 1 || errors.Is(err, strconv.ErrSyntax) {
		return false, BadRequest("Max-Forwards is not one number")
	}
	if left > 0 {
		r.Header.Set(maxForwards, strconv.FormatUint(left-1, 10))
	}
	return left > 0, nil
}

func via(proto string) string {
	if proto == "HTTP/1.1" { // spares most requests an allocation
		return "1.1 fwd"
	}
	return strings.TrimPrefix(proto, "HTTP/") + " fwd"
}
