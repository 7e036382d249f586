package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Position is where a value stands in the file.
type Position struct {
	File string
	Line int
}

// String gives FILE:LINE, or FILE alone when no line applies.
func (p Position) String() string {
	if p.Line == 0 {
		return p.File
	}
	return p.File + ":" + strconv.Itoa(p.Line)
}

// Error is one error in a file. Its message reads "cause; remedy".
type Error struct {
	At      Position
	Message string
}

func (e Error) Error() string { return e.At.String() + ": " + e.Message }

// Errors is every error in a file, sorted by line. Past MaxErrors, one last entry
// without a line says that there are more.
type Errors []Error

func (e Errors) Error() string {
	lines := make([]string, len(e))
	for i, err := range e {
		lines[i] = err.Error()
	}
	return strings.Join(lines, "\n")
}

// errorList collects the errors of one file.
type errorList struct {
	file       string
	errors     Errors
	errorCount int // counts repeats too, so that a caller can tell whether a step failed
}

func (r *errorList) at(line int) Position { return Position{File: r.file, Line: line} }

func (r *errorList) overLimit() bool { return len(r.errors) > MaxErrors }

func (r *errorList) addf(line int, format string, args ...any) {
	r.errorCount++
	if r.overLimit() {
		return
	}
	// An invalid value behind an anchor is decoded once for each alias, but listed once.
	err := Error{At: r.at(line), Message: fmt.Sprintf(format, args...)}
	if !slices.Contains(r.errors, err) {
		r.errors = append(r.errors, err)
	}
}

func (r *errorList) err() error {
	if len(r.errors) == 0 {
		return nil
	}
	slices.SortStableFunc(r.errors, func(a, b Error) int { return cmp.Compare(a.At.Line, b.At.Line) })
	if r.overLimit() {
		r.errors[MaxErrors] = Error{
			At:      r.at(0),
			Message: fmt.Sprintf("there are more than %d errors; correct these and check again", MaxErrors),
		}
	}
	return r.errors
}

// quote makes text from the file safe and short enough for one line of a message.
func quote(text string) string {
	const longest = 120
	if len(text) > longest {
		return strconv.Quote(strings.ToValidUTF8(text[:longest], "")) + "..."
	}
	return strconv.Quote(text)
}

// closestMatch returns the choice that word is most likely a typo for, or "".
func closestMatch(word string, choices []string) string {
	word = strings.ToLower(word)
	best, bestDistance := "", min(len(word)/4+1, 3)+1
	for _, choice := range choices {
		if max(len(word)-len(choice), len(choice)-len(word)) >= bestDistance {
			continue
		}
		lower := strings.ToLower(choice)
		distance := levenshtein.ComputeDistance(word, lower)
		if distance == 2 && sameLetters(word, lower) {
			distance = 1
		}
		if distance < bestDistance {
			best, bestDistance = choice, distance
		}
	}
	return best
}

// sameLetters recognises a swap of two letters, which counts as one typo and not two.
func sameLetters(a, b string) bool {
	return slices.Equal(slices.Sorted(slices.Values([]byte(a))), slices.Sorted(slices.Values([]byte(b))))
}

// joinOr lists choices as "a, b or c".
func joinOr(choices []string) string {
	last := len(choices) - 1
	if last == 0 {
		return choices[0]
	}
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}
