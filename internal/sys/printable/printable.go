// Package printable makes text from outside harmless to terminals and logs, in whatever script it is written.
package printable

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape spells out control characters and invalid UTF-8 as Go does, and leaves all else.
func Escape(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		c, size := utf8.DecodeRuneInString(text)
		if isControl(c) || c == utf8.RuneError && size == 1 {
			out.WriteString(strings.Trim(strconv.QuoteToASCII(text[:size]), `"`))
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// isControl includes the invisible format controls, some of which reverse the text that follows.
// The two joiners are left, since Persian, Indic scripts and emoji are spelled with them.
func isControl(c rune) bool {
	return unicode.In(c, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp) && !unicode.Is(unicode.Join_Control, c)
}

// Shorten returns at most limit bytes of text, and does not cut through a character.
func Shorten(text string, limit int) (start string, cut bool) {
	if len(text) <= limit {
		return text, false
	}
	end := limit
	for end > max(limit-utf8.UTFMax+1, 0) && !utf8.RuneStart(text[end]) {
		end--
	}
	return text[:end], true
}
