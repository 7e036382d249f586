package acl

import (
	"bytes"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// table is what a listReader knows of the rows and columns so far.
type table struct {
	rows     int
	preamble []LineError // the lines before the first row: titles, and last a header
	heading  string      // the text from the start of the last of those
	header   *header
	fields   []string // of the current row
	found    []int    // which of them hold addresses
	column   int      // without a header: where the address is in the rows that do not begin with it
	guesses
}

type header struct {
	line      string
	separator byte
	names     []string
	columns   []int // those that hold addresses in the first row
}

// maxPreamble keeps a file that is no list from being searched to its end.
const maxPreamble = 20

var (
	// namedRange is the form of PeerGuardian's lists. The name may hold any separator.
	namedRange = regexp.MustCompile(`^[^#].*:([\d.]+-[\d.]+)$`)
	dashedPair = regexp.MustCompile(`^(\S+)\s*([` + dashes + `])\s*([\da-fA-F]*[.:])`)
	// addressLike finds an address, even a damaged one, within other text.
	addressLike = regexp.MustCompile(`\d\.\d+\.\d+\.|\d\.\d+/\d|[\da-fA-F]::|^\W*\d+\.\d`)
)

// readRow reads a line of columns, or keeps it as a title or header.
func (r *listReader) readRow() *LineError {
	if r.header != nil {
		return r.readUnderHeader()
	}
	for _, separator := range r.separators() {
		taken, closed := r.split(separator)
		at := slices.IndexFunc(r.fields, resemblesAddress)
		if !closed || at < 0 {
			continue
		}
		switch word, _, _ := strings.Cut(r.fields[0], " "); {
		case at > 0 && resemblesAddress(word): // spaces part this line
		case len(r.preamble) > 0:
			return r.readFirstRow(separator, at)
		case at > 0 && separator == ' ': // a sentence, or another program's rule such as "allow 203.0.113.7"
		case at > 0 && r.column > 0 && at != r.column:
			return r.refuseLine("has its address in another column than the rows before it; give all rows the same columns")
		default:
			r.column = max(r.column, at)
			defer r.skip(taken)
			return r.readFields(nil)
		}
	}
	return r.readWithoutAddress()
}

func (r *listReader) isBlankRow() bool { return strings.Trim(r.line, " \t,;|\"") == "" }

// readWithoutAddress reads a line none of whose columns is an address.
func (r *listReader) readWithoutAddress() *LineError {
	switch match := namedRange.FindStringSubmatch(r.line); {
	case match != nil:
		r.rows++
		r.noteAction(strings.TrimSuffix(r.line, match[1]), role{})
		return r.addText(match[1])
	case r.isBlankRow() || r.rows == 0 && len(r.line) == len("sep=;") && strings.HasPrefix(r.line, "sep="):
		return nil // as spreadsheets write
	case r.rows > 0 || addressLike.MatchString(r.line) || len(r.preamble) == maxPreamble:
		if len(r.preamble) > 0 {
			return &r.preamble[0]
		}
		return r.refuse(r.line, errNoAddress)
	}
	r.preamble, r.heading = append(r.preamble, *r.refuse(r.line, errNoAddress)), strings.TrimLeft(r.rest, "\uFEFF")
	return nil
}

// fitsPreamble tells a first row whose first column is empty from a comment.
func (r *listReader) fitsPreamble() bool {
	last := len(r.preamble) - 1
	return last >= 0 && strings.HasPrefix(r.line, ";") && addressLike.MatchString(r.line) &&
		strings.Count(r.line, ";") == strings.Count(r.preamble[last].Text, ";")
}

// separators lists those that may part the current line, the likeliest first.
func (r *listReader) separators() []byte {
	found := make([]byte, 0, 5)
	for i := 0; i < len(r.line) && r.line[i] != '#'; i++ {
		c := r.line[i]
		if c == '"' {
			i += 1 + strings.IndexByte(r.line[i+1:], '"')
		} else if (c == '\t' || c == ',' || c == ';' || c == '|') && !slices.Contains(found, c) {
			found = append(found, c)
		}
	}
	if len(found) == 0 && strings.Count(r.line, `"`)%2 == 1 { // a quoted field that goes on in the next line
		found = append(found, ',', ';', '\t')
	}
	return append(found, ' ')
}

// split fills r.fields from the current line, and from those that a quoted field runs on to.
func (r *listReader) split(separator byte) (taken string, closed bool) {
	text := strings.TrimLeft(r.rest, "\uFEFF")
	if separator == ' ' && !strings.Contains(r.line, `"`) {
		text = strings.Map(func(c rune) rune {
			if unicode.IsSpace(c) {
				return ' '
			}
			return c
		}, r.line)
		if strings.ContainsAny(text, dashes) {
			text = dashedPair.ReplaceAllString(text, "$1$2$3")
		}
	}
	r.fields, taken, closed = splitRow(r.fields[:0], text, separator)
	return taken, closed
}

// skip moves on to the last line of a row that has several.
func (r *listReader) skip(row string) {
	for range strings.Count(row, "\n") {
		_, r.rest, _ = strings.Cut(r.rest, "\n")
		r.at++
	}
}

// splitRow appends the fields of text's first row. Unlike encoding/csv, it ends a row at a #, takes
// a run of spaces as one separator, and lets each row have its own separator.
func splitRow(fields []string, text string, separator byte) (_ []string, row string, closed bool) {
	stops, rest := string([]byte{separator, '#', '\n'}), text
	for {
		rest = strings.TrimLeft(rest, " ")
		quoted := 0
		for strings.HasPrefix(rest[quoted:], `"`) { // a doubled quote closes and opens again
			end := strings.IndexByte(rest[quoted+1:], '"')
			if end < 0 {
				return fields, "", false
			}
			quoted += end + 2
		}
		end := quoted + strings.IndexAny(rest[quoted:], stops)
		if end < quoted {
			end = len(rest)
		}
		if strings.Contains(rest[:quoted], "\n") && strings.TrimSpace(rest[quoted:end]) != "" {
			return fields, "", false // a stray quote has swallowed rows
		}
		fields = append(fields, strings.TrimSpace(strings.Trim(strings.TrimSpace(rest[:end]), `"'`)))
		if end == len(rest) || rest[end] != separator {
			return fields, text[:len(text)-len(rest)+end], true
		}
		rest = rest[end+1:]
	}
}

// readFirstRow takes the line before it for a header, if that names an address or has as many columns.
func (r *listReader) readFirstRow(separator byte, at int) *LineError {
	line := r.preamble[len(r.preamble)-1].Text
	if i := strings.IndexAny(line, "\t,;|"); i >= 0 && len(r.fields) == 1 {
		separator = line[i]
	}
	names, _, _ := splitRow(nil, r.heading, separator)
	if len(r.fields) == 1 && separator == ' ' {
		separator, names = ',', []string{line}
	}
	named := at < len(names) && addressName.MatchString(words(names[at])) && !errorName.MatchString(words(names[at]))
	fits := len(names) == len(r.fields) && len(names) > 1 && separator != ' '
	if !named && (!fits || strings.ContainsAny(names[at], ".0123456789")) { // that would be a damaged row
		return &r.preamble[0]
	}
	r.header, r.preamble = &header{line: line, separator: separator, names: names}, nil
	return r.readUnderHeader()
}

func (r *listReader) readUnderHeader() *LineError {
	taken, closed := r.split(r.header.separator)
	// Under a header, a row whose first column is empty may begin with a semicolon.
	isComment := r.line[0] == ';' && (r.header.separator != ';' || slices.Contains(r.header.columns, 0) ||
		len(r.fields) != len(r.header.names) || !slices.ContainsFunc(r.fields, resemblesAddress))
	switch {
	case isComment || r.line == r.header.line || r.isBlankRow():
		return nil
	case !closed:
		return r.refuseLine("has a quote that is not closed; close it, or check that the file is not cut off")
	}
	defer r.skip(taken)
	if err := r.readFields(r.header.names); err != nil {
		return err
	}
	if r.header.columns == nil {
		r.header.columns = slices.Clone(r.found)
	} else if !slices.Equal(r.found, r.header.columns) {
		return r.refuseLine("has its addresses in other columns than the first row; give all rows the same columns")
	}
	return nil
}

// finishTable refuses what only the whole file shows to be no list, or ambiguous.
func (r *listReader) finishTable() *LineError {
	if len(r.preamble) == 0 {
		return r.doubt()
	}
	// A header alone is an empty list, but an error page must not pass for one.
	line := r.preamble[0].Text
	names := strings.FieldsFunc(line, func(c rune) bool { return strings.ContainsRune("\t,;|", c) })
	if len(r.preamble) == 1 && !strings.ContainsAny(line, " <") && !errorName.MatchString(words(line)) &&
		slices.ContainsFunc(names, func(name string) bool { return onlyAddressName.MatchString(words(name)) }) {
		return r.doubt()
	}
	return &r.preamble[0]
}

var errJSONDocument = errors.New("is not a JSON object with an address, a prefix or a range as a value; " +
	"write one object on each line, or pick the addresses out of the document with jq -r")

// reportsError tells a server's answer, which may quote the client's address, from a row of a list.
func (r *listReader) reportsError(names []string) bool {
	for i, name := range names {
		name, value := strings.ToLower(name), r.fields[i]
		switch {
		case name == "success" || name == "ok":
			if value == "false" {
				return true
			}
		case slices.Contains([]string{"", "null", "false", "0", "[]", "{}"}, value):
		case name == "err" || strings.HasPrefix(name, "error"):
			return true
		case r.rows == 0 && trim(r.rest) == r.line: // in a longer file these could be of a log
			status := strings.HasPrefix(name, "status") || name == "code"
			failed := len(value) == 3 && isDigits(value) && value >= "400" || slices.Contains([]string{"error", "fail", "failed"}, strings.ToLower(value))
			if status && failed || name == "message" || name == "msg" || name == "detail" {
				return true
			}
		}
	}
	return false
}

// readJSON reads an object as a row whose keys are its header.
func (r *listReader) readJSON() *LineError {
	decoder := json.NewDecoder(strings.NewReader(r.line))
	_, err := decoder.Token()
	var names []string
	r.fields = r.fields[:0]
	for err == nil && decoder.More() {
		var key json.Token
		var value json.RawMessage
		key, err = decoder.Token()
		if err == nil {
			err = decoder.Decode(&value)
		}
		text := string(bytes.Trim(value, `"`))
		if strings.Contains(text, `\`) { // some encoders escape the slash
			_ = json.Unmarshal(value, &text) // what is no string stays as it is
		}
		name, _ := key.(string)
		names, r.fields = append(names, name), append(r.fields, strings.TrimSpace(text))
	}
	switch kind := slices.Index(names, "type"); {
	case err != nil || strings.TrimSpace(r.line[decoder.InputOffset():]) != "}":
	case slices.ContainsFunc(r.fields, resemblesAddress):
		if r.reportsError(names) {
			return r.refuseLine("looks like a server's error message; fetch the list again, or pick the addresses out of it with jq -r")
		}
		return r.readFields(names)
	case kind >= 0 && r.fields[kind] == "metadata": // the last line of Spamhaus's lists
		return nil
	}
	return r.refuse(r.line, errJSONDocument)
}
