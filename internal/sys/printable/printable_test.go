package printable

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestOnlyControlCharactersAreSpelledOut(t *testing.T) {
	for _, text := range []string{"保守中\u3000です", "Сервер\u00a0занят", "نمی\u200cشود", "👩\u200d💻", `a "b" \n`, "\ufffd"} {
		if got := Escape(text); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
	if got, want := Escape("\x1b[2J\n\u009b\u202e\u2066\u2028\ufeff\xff\xe4\xbf保"), `\x1b[2J\n\u009b\u202e\u2066\u2028\ufeff\xff\xe4\xbf保`; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzShortenedTextIsHarmless(f *testing.F) {
	f.Add("保守中", uint8(5))
	f.Add("\x80\x80\x80\x80\u202e\r", uint8(1))
	f.Fuzz(func(t *testing.T, text string, limit uint8) {
		start, cut := Shorten(text, int(limit))
		if len(start) > int(limit) || cut == (start == text) || utf8.ValidString(text) && !utf8.ValidString(start) {
			t.Errorf("shortened to %q, %t", start, cut)
		}
		if got := Escape(start); !utf8.ValidString(got) || strings.ContainsFunc(got, func(c rune) bool { return unicode.In(c, unicode.Cc, unicode.Bidi_Control) }) {
			t.Errorf("escaped to %q", got)
		}
	})
}
