package health

import (
	"strings"
	"testing"
)

func TestQuoteKeepsOtherScriptsAndStaysHarmless(t *testing.T) {
	for text, want := range map[string]string{
		"保守中 Сервер":             `"保守中 Сервер"`,
		"\"\\\u202e\xff\x1b":     `"\"\\\u202e\xff\x1b"`,
		strings.Repeat("保", 100): `"` + strings.Repeat("保", maxQuoted/3) + `"...`,
	} {
		if got := quote(text); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
