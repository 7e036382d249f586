// Package shell quotes arguments in commands that a user may paste into a shell.
package shell

import (
	"fmt"
	"regexp"
	"strings"

	"example.com/fwd/internal/sys/printable"
)

var plainWord = regexp.MustCompile(`^[\w./:=-]+$`)

// Quote returns text that a POSIX shell reads as exactly one argument, word. The text is one
// line without control characters, so it is safe in a terminal and in a comment.
func Quote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	if printable.Escape(word) == word {
		return singleQuote(word)
	}
	// Older shells lack $'...'. $(...) drops the last line breaks, so those come from the default IFS.
	body := strings.TrimRight(word, "\n")
	text := `"$(printf %b ` + singleQuote(octalEscape(body)) + `)"`
	return text + strings.Repeat(`"${IFS#??}"`, len(word)-len(body))
}

func singleQuote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// octalEscape writes text for printf's %b.
func octalEscape(text string) string {
	var out strings.Builder
	for _, c := range strings.Split(text, "") {
		if c != `\` && printable.Escape(c) == c {
			out.WriteString(c)
			continue
		}
		for _, b := range []byte(c) {
			fmt.Fprintf(&out, `\0%03o`, b)
		}
	}
	return out.String()
}
