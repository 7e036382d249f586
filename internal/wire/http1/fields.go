package http1

import (
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// hop is what a header says of its own connection.
type hop struct {
	host, upgrade, expect string
	hosts                 int
	length                int64
	chunked               bool
	close, keepAlive      bool
	upgrading, trailers   bool
	named                 []string // further fields that Connection lists
}

func parseFields(text string, lines int) (httpmsg.Header, hop, error) {
	header, h := make(httpmsg.Header, 0, lines+httpmsg.Spare), hop{length: httpmsg.Unknown}
	for text != "" {
		var line string
		line, text = cutLine(text)
		name, value, found := strings.Cut(line, ":")
		// This also refuses folded lines and a space before the colon.
		if !found || !httpguts.ValidHeaderFieldName(name) {
			return nil, h, httpmsg.Bad("a field's name is not a token followed by a colon")
		}
		if value = httpmsg.TrimSpace(value); !httpguts.ValidHeaderFieldValue(value) {
			return nil, h, httpmsg.Bad("a field's value holds a control character")
		}
		if kind := httpmsg.KindOf(name); kind == httpmsg.EndToEnd {
			header.Add(name, value)
		} else if err := h.note(kind, value); err != nil {
			return nil, h, err
		}
	}
	if h.chunked && h.length != httpmsg.Unknown {
		return nil, h, httpmsg.Bad("both Content-Length and Transfer-Encoding are present")
	}
	return dropNamed(header, h.named), h, nil
}

// dropNamed takes what Connection lists out of a header or its trailer (RFC 9110, section 7.6.1).
func dropNamed(fields httpmsg.Header, named []string) httpmsg.Header {
	if named == nil {
		return fields
	}
	return slices.DeleteFunc(fields, func(f httpmsg.Field) bool { return slices.ContainsFunc(named, f.Is) })
}

func (h *hop) note(kind httpmsg.Kind, value string) error {
	switch kind {
	case httpmsg.Host:
		h.host = value
		h.hosts++
	case httpmsg.ContentLength:
		length, ok := httpmsg.ParseLength(value)
		if !ok || h.length != httpmsg.Unknown {
			return httpmsg.Bad("Content-Length is not one number")
		}
		h.length = length
	case httpmsg.TransferEncoding:
		if h.chunked || !is(value, "chunked") {
			return httpmsg.Bad("Transfer-Encoding is not chunked, once and alone")
		}
		h.chunked = true
	case httpmsg.Connection:
		return h.noteOptions(value)
	case httpmsg.Upgrade:
		h.upgrade = value
	case httpmsg.Expect:
		h.expect = value
	case httpmsg.TE:
		h.trailers = h.trailers || httpguts.HeaderValuesContainsToken([]string{value}, "trailers")
	}
	return nil
}

func (h *hop) noteOptions(value string) error {
	for option := range strings.SplitSeq(value, ",") {
		switch option = httpmsg.TrimSpace(option); {
		case is(option, "keep-alive"):
			h.keepAlive = true
		case is(option, "close"):
			h.close = true
		case is(option, "upgrade"):
			h.upgrading = true
		case len(h.named) == maxFields:
			return errTooLarge
		default:
			h.named = append(h.named, option)
		}
	}
	return nil
}

func (h *hop) webSocket() bool { return h.upgrading && is(h.upgrade, "websocket") }

func (h *hop) persists(old bool) bool { return !h.close && (!old || h.keepAlive) }

// is compares lengths too, because Unicode folds the Kelvin sign to k.
func is(text, word string) bool { return len(text) == len(word) && strings.EqualFold(text, word) }
