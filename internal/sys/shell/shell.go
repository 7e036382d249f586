// Package shell quotes arguments in commands that a user may paste into a shell.
package shell

import (
	"regexp"
	"strings"
)

var plainWord = regexp.MustCompile(`^[\w./:=-]+$`)

// Quote returns text that a POSIX shell reads as exactly one argument, word.
func Quote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
