package importer

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

// statement is a keyword of keepalived.conf with its arguments and its block.
// A nil one stands for a keyword that is not given.
type statement struct {
	at       config.Position
	keyword  string
	args     []string
	rest     string // the arguments as they are written
	block    []*statement
	hasBlock bool
	read     bool // what is never read gets a note
}

// treeBuilder nests the statements. An included file may open or close a block of another.
type treeBuilder struct {
	open []*statement // the first is the file itself
}

var token = regexp.MustCompile(`"(?:\\.|[^"\\])*"?|[{}]|(?:\\.|[^\s"{}])+`)

func (t *treeBuilder) add(at config.Position, line string) error {
	var current *statement
	start := 0
	for _, span := range token.FindAllStringIndex(line, -1) {
		text, parent := line[span[0]:span[1]], t.open[len(t.open)-1]
		switch {
		case text == "{" && (parent.block == nil || parent.block[len(parent.block)-1].hasBlock):
			return errorAt(at, "this { follows no keyword; remove it, or put back the line before it")
		case text == "{" && len(t.open) > maxDepth:
			return errorAt(at, "blocks are nested more than %d deep; close each with }", maxDepth)
		case text == "{":
			owner := parent.block[len(parent.block)-1]
			owner.hasBlock, t.open, current = true, append(t.open, owner), nil
		case text == "}" && len(t.open) == 1:
			return errorAt(at, "this } closes no block; remove it, or add the { that is missing")
		case text == "}":
			t.open, current = t.open[:len(t.open)-1], nil
		case current == nil:
			current, start = &statement{at: at, keyword: strings.Trim(text, `"`)}, span[1]
			parent.block = append(parent.block, current)
		default:
			current.args, current.rest = append(current.args, strings.Trim(text, `"`)), strings.TrimSpace(line[start:span[1]])
		}
	}
	return nil
}

func (t *treeBuilder) finish() (*statement, error) {
	if last := t.open[len(t.open)-1]; len(t.open) > 1 {
		return nil, errorAt(last.at, "the block of %s is never closed; add the } that is missing, or see that the file is whole", quote(last.keyword))
	}
	return t.open[0], nil
}

// all returns the statements of the block that have one of the keywords, and marks them as read.
func (s *statement) all(keywords ...string) (found []*statement) {
	if s == nil {
		return nil
	}
	for _, child := range s.block {
		if slices.Contains(keywords, child.keyword) {
			child.read, found = true, append(found, child)
		}
	}
	return found
}

// get returns the last of those, which is the one that counts.
func (s *statement) get(keywords ...string) *statement {
	if found := s.all(keywords...); found != nil {
		return found[len(found)-1]
	}
	return nil
}

func (s *statement) arg(i int) string {
	if s == nil || i >= len(s.args) {
		return ""
	}
	return s.args[i]
}

// isOn reads a switch, which is on unless its argument says otherwise.
func (s *statement) isOn() bool {
	return s != nil && !slices.Contains([]string{"off", "false", "no"}, s.arg(0))
}

var quoteOrEscape = regexp.MustCompile(`\\(x[[:xdigit:]]{1,2}|[0-7]{1,3}|c.|.)|["']`)

// unescaped reads the arguments as keepalived reads a regex: as a shell would read one word.
func (s *statement) unescaped() string {
	open := ""
	return quoteOrEscape.ReplaceAllStringFunc(s.rest, func(text string) string {
		switch {
		case text == open:
			open = ""
			return ""
		case len(text) == 1 && open == "":
			open = text
			return ""
		case len(text) == 1:
			return text
		case len(text) > 2 && text[1] == 'c':
			return string(rune(text[2] & 0x1f))
		}
		if code, err := strconv.ParseUint("0"+text[1:], 0, 8); err == nil {
			return string(rune(code))
		}
		if i := strings.Index("abEfnrtv", text[1:]); i >= 0 {
			return "\a\b\x1b\f\n\r\t\v"[i : i+1]
		}
		return text[1:]
	})
}
