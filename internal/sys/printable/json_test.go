package printable

import (
	"encoding/json"
	"strings"
	"testing"
)

func FuzzJSON(f *testing.F) {
	for _, text := range []string{"a\x7f\u009b2J\u202e\U000e0041\\\u0085", "\n\x1b\xff", "東京 сбой"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		encoded, _ := json.Marshal(text)
		var out strings.Builder
		if n, err := JSONWriter(&out).Write(encoded); n != len(encoded) || err != nil {
			t.Fatalf("wrote %d of %d bytes: %v", n, len(encoded), err)
		}
		var got string
		if err := json.Unmarshal([]byte(out.String()), &got); err != nil || got != string([]rune(text)) {
			t.Errorf("%q came back as %q, %v", text, got, err)
		}
		if Escape(out.String()) != out.String() || Escape(text) == text && out.String() != string(encoded) {
			t.Errorf("%q became %q", text, out.String())
		}
	})
}
