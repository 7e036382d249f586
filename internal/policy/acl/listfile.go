package acl

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode"

	"example.com/fwd/internal/sys/memory"
)

// LineError is an invalid line of a list file. Err reads "cause; remedy", to follow the quoted Text.
type LineError struct {
	Line int
	Text string
	Err  error
}

// listReader tells each line's form from the line itself, so lists can be concatenated.
type listReader struct {
	list *List
	rest string // from the start of the current line
	line string // the current one, trimmed
	at   int    // its number
	room int    // how many prefixes the memory is known to hold

	unfit Unfit
	table
	ipsets ipsets
}

// ReadListFile reads a list file: prefixes, ranges, columns, JSON lines or the output of `ipset save`.
// It gives up on the first line that is invalid or ambiguous. The caller sees to it that there is
// memory for a prefix on each line.
func ReadListFile(file, text string) (*List, Unfit, *LineError) {
	r := listReader{list: &List{file: file, ownFile: true}, rest: text, room: strings.Count(text, "\n") + 1}
	for r.rest != "" {
		line, _, _ := strings.Cut(r.rest, "\n")
		r.line = trim(line)
		r.at++
		if err := r.readLine(); err != nil {
			return nil, Unfit{}, err
		}
		_, r.rest, _ = strings.Cut(r.rest, "\n")
	}
	if err := r.finishTable(); err != nil {
		return nil, Unfit{}, err
	}
	return r.list, r.unfit, nil
}

// trim also removes the byte-order mark that each of several concatenated files may have.
func trim(text string) string {
	text = strings.TrimSpace(text)
	if strings.HasPrefix(text, "\uFEFF") {
		return strings.TrimSpace(strings.TrimLeft(text, "\uFEFF"))
	}
	return text
}

func (r *listReader) readLine() *LineError {
	bare, comment := r.line, ""
	if i := strings.IndexAny(bare, "#;"); i >= 0 {
		bare, comment = bare[:i], bare[i:]
	}
	switch {
	case r.header != nil && r.line != "" && r.line[0] != '#':
		return r.readRow()
	case bare == "" && r.fitsPreamble():
		return r.readRow()
	case bare == "":
		return nil
	case bare[0] == '[' && (len(bare) == 1 || strings.ContainsAny(bare, `"{`)):
		return r.refuse(r.line, errJSONDocument)
	case bare[0] == '{':
		return r.readJSON()
	case isIPSetCommand(bare):
		return r.readIPSet()
	}
	if len(r.preamble) == 0 {
		entry := strings.TrimRightFunc(bare, unicode.IsSpace)
		if prefix, err := ParsePrefix(entry); err == nil {
			return r.readCommented(entry, prefix, comment, entry != bare)
		}
	}
	return r.readRow()
}

// readCommented reads the commonest line: a prefix, and perhaps a comment. A semicolon also parts
// columns, so what follows it is no comment if it could say how far the entry reaches.
func (r *listReader) readCommented(entry string, prefix netip.Prefix, comment string, spaced bool) *LineError {
	if rest, semicolon := strings.CutPrefix(comment, ";"); semicolon {
		rest, _, _ = strings.Cut(rest, "#")
		r.fields = append(r.fields[:0], entry)
		for field := range strings.SplitSeq(rest, ";") {
			field = strings.Trim(field, " \t\"")
			r.fields = append(r.fields, field)
			if !spaced && actionOf(strings.ToLower(field)) != 0 {
				r.noteAction(field, role{})
			}
		}
		switch second := r.fields[1]; {
		case strings.Contains(entry, "/"):
		case isDigits(second):
			r.noteSize(sizeColumn{comment: true}, prefix.Addr(), second)
		case spaced:
			end, alone := rangeEnd(prefix.Addr(), second)
			if alone {
				r.fields = r.fields[:2]
				return r.readFields(nil)
			} else if end.IsValid() && endsNetwork(prefix.Addr(), end) {
				return r.refuse(r.line, errRangeOrTwo)
			}
		case extends(prefix.Addr(), second):
			r.fields = r.fields[:min(3, len(r.fields))]
			return r.readFields(nil)
		}
	}
	r.rows++
	r.plain++
	return r.add(prefix)
}

// extends reports whether field is a /length, or the end of a range from first, even a damaged one.
func extends(first netip.Addr, field string) bool {
	end, _ := rangeEnd(first, field)
	if end.IsValid() || !resemblesAddress(field) {
		return end.IsValid()
	}
	_, err := netip.ParseAddr(field)
	return field[0] == '/' || err != nil && first.Is4() && strings.Count(field, ".") <= 3 && strings.Trim(field, ".0123456789") == ""
}

func (r *listReader) refuse(text string, err error) *LineError { return &LineError{r.at, text, err} }

func (r *listReader) refuseLine(format string, args ...any) *LineError {
	return r.refuse(r.line, fmt.Errorf(format, args...))
}

func (r *listReader) add(prefix netip.Prefix) *LineError {
	const step = 1 << 16
	r.list.Add(prefix, r.at)
	switch {
	case r.list.Len() > MaxPrefixes:
		return r.refuseLine("takes the list to more than %d prefixes; merge or remove some", MaxPrefixes)
	case r.list.Len() > r.room: // a range may give over 200
		r.room += step
		if err := memory.Check(memory.Heap(step * PrefixSize)); err != nil {
			return r.refuseLine("is as far as the list fits: the rest %w; raise that, or shorten the list", err)
		}
	}
	return nil
}

// addText adds an address, a prefix or a range.
func (r *listReader) addText(text string) *LineError {
	s, err := parseSpan(text)
	if err != nil {
		return r.refuse(text, err)
	}
	return r.addSpan(s)
}

func (r *listReader) addSpan(s span) *LineError {
	if s.prefix.IsValid() {
		return r.add(s.prefix)
	}
	for _, prefix := range s.addresses.Prefixes() {
		if err := r.add(prefix); err != nil {
			return err
		}
	}
	return nil
}

var errNoAddress = errors.New("is not an address, a prefix or a range, and has none in a column; " +
	"write one such as 203.0.113.7, 2001:db8::/32 or 203.0.113.0-203.0.113.99, or begin a comment with #")
