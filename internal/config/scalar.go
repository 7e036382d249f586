package config

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// scalar returns a single value without the spaces around it. form describes the
// wanted value to the user.
func (f field) scalar(form string) (string, bool) {
	if !f.expect(kindScalar, form) {
		return "", false
	}
	text := strings.TrimSpace(f.node.text)
	if text == "" {
		f.addf(f.line, "%s is empty; write %s", f.key, form)
		return "", false
	}
	for _, c := range text {
		if !unicode.IsPrint(c) {
			f.invalid(fmt.Sprintf("holds the invisible character %U", c), "type it again")
			return "", false
		}
	}
	return text, true
}

// verbatim returns a single value with its spaces. It must not be empty.
func (f field) verbatim() (string, bool) {
	text := f.verbatimOrEmpty()
	if text == "" && f.is(kindScalar) {
		f.addf(f.line, "%s is empty; write some text or remove the key", f.key)
	}
	return text, text != ""
}

// peek returns a single value trimmed and in lower case, or "". It reports nothing.
func (f field) peek() string {
	if !f.is(kindScalar) {
		return ""
	}
	return strings.ToLower(strings.TrimSpace(f.node.text))
}

var booleans = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

func (f field) boolean() bool { return f.booleanOr(f.decl.Default == true) }

func (f field) booleanOr(fallback bool) bool {
	_, ok := f.scalar("true or false")
	value, isBool := booleans[f.peek()]
	switch {
	case isBool:
		return value
	case ok:
		f.invalid("is neither true nor false", "write one of the two")
	}
	return fallback
}

var wholeNumber = regexp.MustCompile(`^[-+]?\d+(_\d+)*$`)

// integer gives 0 for a missing key that has no default.
func (f field) integer() int {
	fallback, _ := f.decl.Default.(int)
	return f.integerOr(fallback)
}

func (f field) integerOr(fallback int) int {
	if !f.isSet() {
		return fallback
	}
	lowest, highest, unit := int(f.decl.Type.min), int(f.decl.Type.max), f.decl.Type.unit
	form := fmt.Sprintf("a number from %d to %d", lowest, highest)
	text, ok := f.scalar(form)
	if !ok {
		return fallback
	}
	// Programs that write JSON may add .0; 1.000 could be a thousand, and is refused.
	text = strings.TrimSuffix(strings.TrimSpace(strings.TrimSuffix(text, unit)), ".0")
	switch n, err := strconv.Atoi(strings.ReplaceAll(text, "_", "")); {
	case !wholeNumber.MatchString(text):
		f.invalid("is not a whole number", "write "+form+", in digits only")
	case err != nil || n < lowest || n > highest:
		f.invalid("is out of range", "write "+form)
	default:
		return n
	}
	return fallback
}

// duration gives 0 for a missing key that has no default.
func (f field) duration() time.Duration { return f.durationOr(f.defaultDuration()) }

func (f field) defaultDuration() time.Duration {
	text, _ := f.decl.Default.(string)
	d, _ := time.ParseDuration(cmp.Or(text, "0")) // a test checks the form of every default
	return d
}

func (f field) durationOr(fallback time.Duration) time.Duration {
	lowest, highest := time.Duration(f.decl.Type.min), time.Duration(f.decl.Type.max)
	text, ok := f.scalar("a duration such as 10s")
	if !ok {
		return fallback
	}
	d, err := time.ParseDuration(text)
	switch {
	case err != nil && strings.Trim(text, "0123456789.") == "":
		f.invalid("has no unit", "add ms, s, m or h, as in 10s")
	case err != nil:
		f.invalid("is not a duration", "write a number and ms, s, m or h with no space, as in 1.5s or 2h30m")
	case d < lowest || d > highest:
		f.invalid("is out of range", fmt.Sprintf("write a duration from %s to %s", shortDuration(lowest), shortDuration(highest)))
	default:
		return d
	}
	return fallback
}

// shortDuration gives 10m where Duration.String gives 10m0s.
func shortDuration(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}

// choice reads an enumeration, in upper or lower case. A wrong word gives "", so
// that no later check builds on a guess.
func (f field) choice() string {
	if !f.isSet() && f.decl.Default != nil {
		return fmt.Sprint(f.decl.Default)
	}
	names := f.decl.Type.choices
	text, ok := f.scalar(joinOr(names))
	if !ok {
		return ""
	}
	if i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, text) }); i >= 0 {
		return names[i]
	}
	remedy := "use " + joinOr(names)
	if guess := closestMatch(text, names); guess != "" {
		remedy = fmt.Sprintf("did you mean %q? The choices are %s", guess, joinOr(names))
	}
	f.invalid("is unknown", remedy)
	return ""
}

func (f field) verbatimOrEmpty() string {
	if !f.expect(kindScalar, "text in quotes") {
		return ""
	}
	return f.node.text
}

var (
	sizeForm  = regexp.MustCompile(`^(\d{1,16}) ?(B|KiB|MiB|GiB)?$`)
	sizeShift = map[string]int{"KiB": 10, "MiB": 20, "GiB": 30}
)

// size reads a number of bytes. The key must have a default.
func (f field) size() int64 {
	lowest, highest := f.decl.Type.min, f.decl.Type.max
	const form = "a whole number of bytes, KiB, MiB or GiB, as in 64KiB"
	text, ok := f.orDefault().scalar(form)
	if !ok {
		return 0
	}
	match := sizeForm.FindStringSubmatch(text)
	if match == nil {
		f.invalid("is not a size", "write "+form)
		return 0
	}
	n, _ := strconv.ParseInt(match[1], 10, 64) // the pattern admits only digits
	shift := sizeShift[match[2]]
	if n > highest>>shift || n<<shift < lowest {
		f.invalid("is out of range", fmt.Sprintf("write from %d to %d bytes", lowest, highest))
		return 0
	}
	return n << shift
}

// hexBytes allows white space between the digits, and 0x before them.
func hexBytes(text string) ([]byte, error) {
	return hex.DecodeString(strings.TrimPrefix(strings.Join(strings.Fields(text), ""), "0x"))
}
