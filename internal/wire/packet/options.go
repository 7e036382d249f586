package packet

import "example.com/fwd/checksum"

// TCP option kinds (RFC 9293, 7323 and 2018).
const (
	optionMSS           = 2
	optionWindowScale   = 3
	optionSACKPermitted = 4
	optionSACK          = 5
	optionTimestamps    = 8

	maxWindowScale = 14
)

// Options are the TCP options of a handshake.
type Options struct {
	MSS            uint16 // 0: none
	WindowScale    uint8
	HasWindowScale bool
	SACK           bool
	HasTimestamps  bool
	TSVal, TSEcr   uint32
}

// eachOption yields each option with its kind and length, up to the first bad one.
func (h TCPHeader) eachOption(yield func([]byte) bool) {
	for rest := h[tcpSize:h.size()]; len(rest) > 0 && rest[0] != optionEnd; {
		size := optionSize(rest)
		if size == 0 || !yield(rest[:size]) {
			return
		}
		rest = rest[size:]
	}
}

// editOptions lets edit change each option in place, and updates the checksum.
func (h TCPHeader) editOptions(edit func(option []byte)) {
	options := h[tcpSize:h.size()]
	before := checksum.Sum(0).AddBytes(options)
	for option := range h.eachOption {
		edit(option)
	}
	if after := checksum.Sum(0).AddBytes(options); after != before {
		updateChecksum(h[tcpChecksum:], checksum.Sum(0).Replace(uint64(before), uint64(after)))
	}
}

// Options parses the handshake options, and ignores any that have the wrong length.
func (h TCPHeader) Options() (o Options) {
	for option := range h.eachOption {
		switch kind, size := option[0], len(option); {
		case kind == optionMSS && size == 4:
			o.MSS = be.Uint16(option[2:])
		case kind == optionWindowScale && size == 3:
			o.HasWindowScale, o.WindowScale = true, min(option[2], maxWindowScale)
		case kind == optionSACKPermitted && size == 2:
			o.SACK = true
		case kind == optionTimestamps && size == 10:
			o.HasTimestamps, o.TSVal, o.TSEcr = true, be.Uint32(option[2:]), be.Uint32(option[6:])
		}
	}
	return o
}

// ClampMSS lowers the maximum segment size that a SYN announces.
func (h TCPHeader) ClampMSS(limit uint16) {
	h.editOptions(func(option []byte) {
		if option[0] == optionMSS && len(option) == 4 {
			be.PutUint16(option[2:], min(be.Uint16(option[2:]), limit))
		}
	})
}

// OptionShift is the offsets to add to a segment's timestamps, SACK edges and window scale.
type OptionShift struct {
	TSVal, TSEcr, SACK uint32
	WindowScale        uint8
	// These overwrite with NOPs an option that the receiver did not negotiate.
	DropTimestamps, DropSACK bool
}

// ShiftOptions rewrites the options in place, and updates the checksum.
func (h TCPHeader) ShiftOptions(by OptionShift) {
	add := func(field []byte, n uint32) { be.PutUint32(field, be.Uint32(field)+n) }
	h.editOptions(func(option []byte) {
		switch kind := option[0]; {
		case kind == optionTimestamps && by.DropTimestamps, kind == optionSACK && by.DropSACK:
			for i := range option {
				option[i] = optionNop
			}
		case kind == optionTimestamps && len(option) == 10:
			add(option[2:], by.TSVal)
			add(option[6:], by.TSEcr)
		case kind == optionWindowScale && len(option) == 3:
			option[2] += by.WindowScale
		case kind == optionSACK:
			for edges := option[2:]; len(edges) >= 4; edges = edges[4:] {
				add(edges, by.SACK)
			}
		}
	})
}

// appendTo encodes the options, each padded to a multiple of four bytes.
func (o *Options) appendTo(b []byte) []byte {
	if o.MSS != 0 {
		b = be.AppendUint16(append(b, optionMSS, 4), o.MSS)
	}
	if o.SACK {
		b = append(b, optionNop, optionNop, optionSACKPermitted, 2)
	}
	if o.HasTimestamps {
		b = be.AppendUint32(be.AppendUint32(append(b, optionNop, optionNop, optionTimestamps, 10), o.TSVal), o.TSEcr)
	}
	if o.HasWindowScale {
		b = append(b, optionNop, optionWindowScale, 3, o.WindowScale)
	}
	return b
}
