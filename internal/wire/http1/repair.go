package http1

import (
	"slices"
	"strings"

	"example.com/fwd/internal/wire/httpmsg"
)

// Repaired reports whether a response has broken the rules. Its sender may then have another
// idea of where it ends, so the connection must not carry another.
func (r *Reader) Repaired() bool { return r.repaired }

// parseOrRepair parses a header or trailer. A repair only rewrites the text, so
// that nothing is passed on which the strict parser has not accepted.
func (r *Reader) parseOrRepair(text string, lines int) (httpmsg.Header, hopByHop, error) {
	header, h, err := parseFields(text, lines)
	if err == nil || !r.tolerant {
		return header, h, err
	}
	r.repaired = true
	return parseFields(repairFields(text), lines)
}

// repairFields unfolds lines and removes space before a colon (RFC 9112, section 5), and
// settles the framing (section 6.3). It leaves what has no single meaning, such as two
// different lengths.
func repairFields(text string) string {
	var fields httpmsg.Header
	for line := range strings.SplitSeq(strings.TrimSuffix(unfold.Replace(text), "\r\n"), "\r\n") {
		name, value, found := strings.Cut(line, ":")
		if !found {
			return text
		}
		// CR and NUL are left to be rejected, since the sender may have meant them to end the line.
		fields.Add(strings.TrimRight(name, " \t"), httpmsg.BlankControls(value, "\r\x00"))
	}
	codings := slices.DeleteFunc(fields.List("Transfer-Encoding"), func(coding string) bool { return equalFold(coding, "identity") })
	lengths := slices.Compact(fields.List("Content-Length"))
	fields.Remove("Transfer-Encoding")
	if len(codings) > 0 {
		fields.Remove("Content-Length")
		fields.Add("Transfer-Encoding", strings.Join(codings, ","))
	} else if len(lengths) == 1 {
		fields.Set("Content-Length", lengths[0])
	}
	return string(appendFields(nil, fields))
}

var unfold = strings.NewReplacer("\r\n ", " ", "\r\n\t", " ")

// repairChunkSize removes the padding around a chunk's size.
func (r *Reader) repairChunkSize(digits string) string {
	bare := httpmsg.TrimSpace(digits)
	for len(bare) > maxChunkDigits && bare[0] == '0' {
		bare = bare[1:]
	}
	r.repaired = r.repaired || bare != digits
	return bare
}
