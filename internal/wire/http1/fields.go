package http1

import (
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// hopByHop holds the parsed fields that apply only to this connection.
type hopByHop struct {
	host, upgrade, expect string
	hosts                 int
	length                int64
	chunked               bool
	close, keepAlive      bool
	upgrading, trailers   bool
	connectionFields      []string // further fields that Connection lists
}

func parseFields(text string, lines int) (httpmsg.Header, hopByHop, error) {
	header, h := make(httpmsg.Header, 0, lines+httpmsg.SpareFields), hopByHop{length: httpmsg.UnknownLength}
	for text != "" {
		var line string
		line, text = cutLine(text)
		name, value, found := strings.Cut(line, ":")
		// This also rejects folded lines and a space before the colon.
		if !found || !httpguts.ValidHeaderFieldName(name) {
			return nil, h, httpmsg.BadRequest("a field's name is not a token followed by a colon")
		}
		value = httpmsg.TrimSpace(value)
		if !httpguts.ValidHeaderFieldValue(value) {
			return nil, h, httpmsg.BadRequest("a field's value holds a control character")
		}
		if kind := httpmsg.KindOf(name); kind == httpmsg.EndToEnd {
			header.Add(name, value)
		} else if err := h.add(kind, value); err != nil {
			return nil, h, err
		}
	}
	if h.chunked && h.length != httpmsg.UnknownLength {
		return nil, h, httpmsg.BadRequest("both Content-Length and Transfer-Encoding are present")
	}
	return dropConnectionFields(header, h.connectionFields), h, nil
}

// dropConnectionFields removes the fields that Connection names from a header or
// trailer (RFC 9110, section 7.6.1).
func dropConnectionFields(fields httpmsg.Header, names []string) httpmsg.Header {
	if names == nil {
		return fields
	}
	return slices.DeleteFunc(fields, func(f httpmsg.Field) bool { return slices.ContainsFunc(names, f.Is) })
}

func (h *hopByHop) add(kind httpmsg.Kind, value string) error {
	switch kind {
	case httpmsg.Host:
		h.host = value
		h.hosts++
	case httpmsg.ContentLength:
		length, ok := httpmsg.ParseLength(value)
		if !ok || h.length != httpmsg.UnknownLength {
			return httpmsg.BadRequest("Content-Length is not one number")
		}
		h.length = length
	case httpmsg.TransferEncoding:
		if h.chunked || !equalFold(value, "chunked") {
			return httpmsg.BadRequest("Transfer-Encoding is not chunked, once and alone")
		}
		h.chunked = true
	case httpmsg.Connection:
		return h.addConnectionOptions(value)
	case httpmsg.Upgrade:
		h.upgrade = strings.TrimPrefix(h.upgrade+", "+value, ", ")
	case httpmsg.Expect:
		h.expect = value
	case httpmsg.TE:
		h.trailers = h.trailers || httpguts.HeaderValuesContainsToken([]string{value}, "trailers")
	}
	return nil
}

func (h *hopByHop) addConnectionOptions(value string) error {
	for option := range strings.SplitSeq(value, ",") {
		option = httpmsg.TrimSpace(option)
		switch {
		case equalFold(option, "keep-alive"):
			h.keepAlive = true
		case equalFold(option, "close"):
			h.close = true
		case equalFold(option, "upgrade"):
			h.upgrading = true
		case len(h.connectionFields) == maxFields:
			return errTooLarge
		default:
			h.connectionFields = append(h.connectionFields, option)
		}
	}
	return nil
}

func (h *hopByHop) persistent(http10 bool) bool { return !h.close && (!http10 || h.keepAlive) }

// equalFold ignores ASCII case. It compares lengths too, because Unicode folds the Kelvin sign to k.
func equalFold(text, word string) bool {
	return len(text) == len(word) && strings.EqualFold(text, word)
}
