package printable

import (
	"fmt"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

// JSON spells out the control characters that encoders leave in strings, such as C1 and the
// bidi overrides. The values stay the same.
func JSON(encoded []byte) []byte {
	var out []byte
	done := 0
	for i := 0; i < len(encoded); i++ {
		if encoded[i] <= '~' || !utf8.RuneStart(encoded[i]) {
			continue
		}
		if c, size := utf8.DecodeRune(encoded[i:]); isControl(c) {
			out, done = append(out, encoded[done:i]...), i+size
			for _, unit := range utf16.AppendRune(nil, c) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
		}
	}
	if done == 0 {
		return encoded
	}
	return append(out, encoded[done:]...)
}

// JSONWriter applies JSON to each write, which must not end within a character.
func JSONWriter(to io.Writer) io.Writer { return jsonWriter{to} }

type jsonWriter struct{ to io.Writer }

func (w jsonWriter) Write(encoded []byte) (int, error) {
	if _, err := w.to.Write(JSON(encoded)); err != nil {
		return 0, err
	}
	return len(encoded), nil
}
