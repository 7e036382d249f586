package config

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	byteOrderMark = "\uFEFF"
	damagedText   = "is damaged UTF-16 or UTF-32, or is cut off; save it again as UTF-8"
)

// sourceText is a file as UTF-8 lines, in which all white space that separates
// values is plain spaces.
type sourceText struct {
	text       string
	normalized map[int]bool // lines in which other white space was replaced
}

// readSource normalizes the encoding, line breaks and white space that editors
// produce, and reports what it cannot normalize.
func readSource(r *errorList, data []byte) (sourceText, bool) {
	if len(data) > MaxFileSize {
		r.addf(0, "%v", errTooLarge)
		return sourceText{}, false
	}
	text, ok := toUTF8(data)
	if !ok {
		r.addf(1, "the file %s", damagedText)
		return sourceText{}, false
	}

	src := sourceText{normalized: map[int]bool{}}
	isJSON := strings.HasPrefix(strings.TrimSpace(text), "{")
	var out strings.Builder
	number := 0
	for line := range strings.SplitSeq(text, "\n") {
		number++
		if !checkCharacters(r, number, line) {
			return sourceText{}, false
		}
		if strings.ContainsFunc(line, isSpecialSpace) {
			line = normalizeSpaces(r, number, line, isJSON)
			src.normalized[number] = true
		}
		if number > 1 {
			out.WriteByte('\n')
		}
		out.WriteString(line)
	}
	// The YAML scanner loses a last token that no line break follows.
	src.text = strings.TrimSuffix(out.String(), "\n") + "\n"
	return src, r.errorCount == 0
}

// toUTF8 gives UTF-8 without a byte-order mark, with one kind of line break.
func toUTF8(data []byte) (string, bool) {
	if enc := wideEncoding(data); enc != nil {
		decoded, err := enc.NewDecoder().Bytes(data)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return "", false
		}
		data = decoded
	}
	data = bytes.TrimLeft(data, byteOrderMark)
	data = bytes.TrimSuffix(data, []byte("\x1a")) // the end-of-file mark of DOS tools
	return withPlainLineBreaks(data), true
}

// withPlainLineBreaks makes just one copy, which is all that readFile has checked the memory for.
func withPlainLineBreaks(data []byte) string {
	var text strings.Builder
	text.Grow(len(data))
	for {
		line, rest, found := bytes.Cut(data, []byte("\r"))
		text.Write(line)
		if !found {
			return text.String()
		}
		text.WriteByte('\n')
		data, found = bytes.CutPrefix(rest, []byte("\r\n"))
		if !found {
			data = bytes.TrimPrefix(rest, []byte("\n"))
		}
	}
}

// wideEncoding detects UTF-16 and UTF-32 as YAML 1.2 section 5.2 does: by a
// byte-order mark, or by the zero bytes of an ASCII first character.
func wideEncoding(data []byte) encoding.Encoding {
	if len(data) < 4 {
		return nil
	}
	zero := [4]bool{data[0] == 0, data[1] == 0, data[2] == 0, data[3] == 0}
	switch head := string(data[:4]); {
	case head == "\x00\x00\xfe\xff", zero == [4]bool{true, true, true, false}:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case head == "\xff\xfe\x00\x00", zero == [4]bool{false, true, true, true}:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case head[:2] == "\xfe\xff", zero[0] && !zero[1]:
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	case head[:2] == "\xff\xfe", !zero[0] && zero[1]:
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	}
	return nil
}

func checkCharacters(r *errorList, number int, line string) bool {
	if !utf8.ValidString(line) {
		r.addf(number, "this line is not valid UTF-8; save the file as UTF-8")
		return false
	}
	for _, c := range line {
		switch {
		case c == 0:
			r.addf(number, "this line holds a zero byte, so the file is binary or only partly written; write it again")
			return false
		case c != '\t' && unicode.IsControl(c), c == innerColon:
			r.addf(number, "this line holds the control character %U; remove it, or write it as an escape in double quotes", c)
			return false
		}
	}
	return true
}

func isSpecialSpace(c rune) bool { return c == '\t' || c > unicode.MaxASCII && unicode.IsSpace(c) }

// normalizeSpaces turns tabs, non-breaking spaces and their like into spaces, outside
// quoted text. The YAML scanner would drop a tab inside a value, joining "80"
// and "80", and would take a non-breaking space for a letter.
func normalizeSpaces(r *errorList, number int, line string, isJSON bool) string {
	content := strings.TrimLeftFunc(line, unicode.IsSpace)
	indent := line[:len(line)-len(content)]
	if !isJSON && content != "" && content[0] != '#' && strings.Contains(indent, "\t") {
		r.addf(number, "this line is indented with a tab, which YAML forbids; indent with spaces")
	}
	var out strings.Builder
	var open, closed rune // the quote that is open, and one that the last character closed
	previous, escaped, comment := ' ', false, false
	for _, c := range line {
		reopens := c == '\'' && closed == c
		closed = 0
		switch {
		case open == 0 && isSpecialSpace(c):
			c = ' '
		case comment:
		case c == '\t':
			r.addf(number, `quoted text holds a tab character; remove it, or write \t in double quotes`)
			return line
		case escaped:
			escaped = false
		case open == '"' && c == '\\':
			escaped = true
		case c == open:
			open, closed = 0, c
		case open != 0:
		case reopens, (c == '"' || c == '\'') && strings.ContainsRune(" [{,:", previous):
			open = c
		case c == '#' && previous == ' ':
			comment = true
		}
		out.WriteRune(c)
		previous = c
	}
	return out.String()
}

// line returns the text of a line, counted from 1.
func (s sourceText) line(number int) string {
	for line := range strings.Lines(s.text) {
		number--
		if number == 0 {
			return line
		}
	}
	return ""
}
