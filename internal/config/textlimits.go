package config

import "strings"

// The YAML library needs up to two kilobytes for each key, and scans the whole file
// before it returns a token. So these limits are checked first, on the raw text.
const (
	maxPunctuation = 1_000_000          // each mark makes a token or two
	maxTotalKeys   = 300_000            // three for each backend, and twelve for each service
	maxUnmarkedRun = 8 * maxValueLength // bytes between two marks: one value, with its escapes
	maxLines       = 1_000_000
	// Backends and listen addresses at their limits, and room for other lists.
	maxEntries       = 2 * MaxBackends
	maxBlankLines    = 100 // the library copies a block of text for each blank line after it
	maxLessThanSigns = 100 // the library rescans a run of < for each sign in it
)

// textStats estimates, from the raw text, how much work the YAML library will have.
type textStats struct {
	marks, quotes int
	keys, entries int
	longestRun    int    // of bytes without a mark
	brackets      []byte // those that are open
}

// checkTextLimits refuses text that would cost the library's scanner too much.
func checkTextLimits(r *errorList, text string) bool {
	var b textStats
	number, blank := 0, 0
	angles := strings.Repeat("<", maxLessThanSigns+1)
	for line := range strings.Lines(text) {
		number++
		content := strings.TrimLeft(line, " ")
		blank++
		if content != "\n" {
			blank = 0
		}
		b.countMarks(content)
		b.countEntries(content)
		switch {
		case blank > maxBlankLines:
			r.addf(number, "more than %d blank lines in a row; remove some", maxBlankLines)
		case strings.Contains(line, angles):
			r.addf(number, "more than %d < signs in a row; remove them", maxLessThanSigns)
		case b.marks+b.quotes/2 > maxPunctuation:
			r.addf(number, "the file has more than %d punctuation marks; leave out defaults, or share them with anchors", maxPunctuation)
		case b.entries > maxEntries:
			r.addf(number, "the file has more than %d list entries; keep to %d backends and %d listen addresses", maxEntries, MaxBackends, MaxListeners)
		case b.keys > maxTotalKeys:
			r.addf(number, "the file has more than %d keys; leave out defaults, or share them with anchors", maxTotalKeys)
		case b.longestRun > maxUnmarkedRun:
			r.addf(number, "a value is longer than %d bytes; shorten it", maxValueLength)
		case number > maxLines:
			r.addf(number, "the file has more than %d lines; leave out defaults, or share them with anchors", maxLines)
		default:
			continue
		}
		return false
	}
	return true
}

// countMarks counts the punctuation of a line, which must end in a line break. It may
// count too many, since it does not skip quotes and comments.
func (b *textStats) countMarks(line string) {
	previous := byte('"') // the line before may have ended in a quoted key
	marked := 0
	for i := range len(line) - 1 {
		c, next, before := line[i], line[i+1], b.marks
		switch c {
		case ' ':
			continue
		case '"', '\'':
			b.quotes++
		case '[', ']', '{', '}', ',', '&', '*', '!', '#', '%', '|', '>', '<', '?':
			b.marks++
		case ':':
			if previous == '"' || previous == '\'' || strings.IndexByte(" \n,[]{}", next) >= 0 {
				b.marks++
				b.keys++
			}
		case '-':
			if next == ' ' || next == '\n' || strings.HasPrefix(line[i:], "---") && line[i+3] > ' ' {
				b.marks++
			}
		case '.':
			if next == '.' {
				b.marks++
			}
		}
		previous = c
		if b.marks > before {
			marked = i
		}
		b.longestRun = max(b.longestRun, i-marked)
	}
}

// countEntries counts the list entries of a line, so that a huge list is refused
// early. It may count too few, since it skips quoted text and comments.
func (b *textStats) countEntries(line string) {
	if strings.HasPrefix(line, "- ") {
		b.entries++
	}
	for i := 0; i < len(line); i++ {
		switch c, depth := line[i], len(b.brackets); c {
		case '#':
			return
		case '"', '\'':
			length := strings.IndexByte(line[i+1:], c)
			if length < 0 {
				return
			}
			i += length + 1
		case '[', '{':
			b.brackets = append(b.brackets, c)
		case ']', '}':
			b.brackets = b.brackets[:max(depth-1, 0)]
		case ',':
			if depth > 0 && b.brackets[depth-1] == '[' {
				b.entries++
			}
		}
	}
}
