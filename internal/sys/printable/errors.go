package printable

import (
	"errors"
	"strings"
)

// Error is Escape for an error's text. It keeps only the line breaks that are the program's own:
// those between joined errors, and after a colon that introduces a wrapped one.
func Error(err error) string {
	causes := []error{errors.Unwrap(err)}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		causes = joined.Unwrap()
	}
	var out strings.Builder
	rest := err.Error()
	for _, cause := range causes {
		if cause == nil {
			continue
		}
		before, after, found := strings.Cut(rest, cause.Error())
		if !found {
			continue
		}
		if before == "\n" || strings.HasSuffix(before, ":\n") {
			out.WriteString(Escape(before[:len(before)-1]) + "\n")
		} else {
			out.WriteString(Escape(before))
		}
		out.WriteString(Error(cause))
		rest = after
	}
	return out.String() + Escape(rest)
}

// ParseError turns the result of Error, from another process, into an error with the same lines.
func ParseError(text string) error {
	var lines []error
	for line := range strings.SplitSeq(text, "\n") {
		lines = append(lines, errors.New(line))
	}
	return errors.Join(lines...)
}
