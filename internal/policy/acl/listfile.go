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

	table
	ipsets ipsets
}

// ReadList reads a list file: prefixes, ranges, columns, JSON lines or the output of `ipset save`.
// It gives up on the first line that is invalid or ambiguous. The caller sees to it that there is
// memory for a prefix on each line.
func ReadList(file, text string) (*List, *LineError) {
	r := listReader{list: &List{file: file, ownFile: true}, rest: text, room: strings.Count(text, "\n") + 1}
	for r.rest != "" {
		line, _, _ := strings.Cut(r.rest, "\n")
		r.line = trim(line)
		r.at++
		if err := r.readLine(); err != nil {
			return nil, err
		}
		_, r.rest, _ = strings.Cut(r.rest, "\n")
	}
	if err := r.finishTable(); err != nil {
		return nil, err
	}
	return r.list, nil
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
	rest, semicolon := strings.CutPrefix(comment, ";")
	if !semicolon {
		r.rows++
		return r.add(prefix)
	}
	rest, _, _ = strings.Cut(rest, "#")
	second, third, _ := strings.Cut(rest, ";")
	second = strings.Trim(second, " \t\"")
	if spaced && resemblesAddress(second) { // likelier a comment, unless it could end a range
		third = ""
		if last, err := netip.ParseAddr(second); err != nil || strings.Contains(entry, "/") || last.Less(prefix.Addr()) {
			second = ""
		}
	}
	switch {
	case resemblesAddress(second):
		r.fields = append(r.fields[:0], entry, second, strings.TrimSpace(third))
	case isDigits(second):
		r.fields = append(r.fields[:0], entry, second)
	default:
		r.rows++
		return r.add(prefix)
	}
	return r.readFields(nil)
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
