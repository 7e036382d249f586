package importer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

const (
	// maxDepth bounds blocks within blocks, and includes, parameters and loops within each other.
	maxDepth = 32
	// A line and a look for files count as at least so many bytes towards config.MaxFileSize,
	// which thereby bounds the work.
	lineCost, globCost = 16, 1024
)

// expander does what keepalived does before it parses a line: comments, conditions,
// parameters, loops and includes.
type expander struct {
	*importer
	tree       *treeBuilder
	parameters map[string]string
	dir        string // of the file being read
	depth      int
	spent      int
}

var (
	uncommented = regexp.MustCompile(`^(?:\\.?|"(?:\\.?|[^"\\])*"?|[^!#"\\])*`)
	condition   = regexp.MustCompile(`(?s)^@(\^?)(\S*)\s*(.*)`)
	definition  = regexp.MustCompile(`(?s)^\$([A-Za-z_]\w*)=(.*)`)
	continued   = regexp.MustCompile(`^(@\S+\s+)?\$\w+=.*\\$`)
	reference   = regexp.MustCompile(`\$\{\w+\}|\$\w+(\s|$)`)
	loop        = regexp.MustCompile(`^~(SEQx?|LST)\s*\(([^)]*)\)(.*)`)
	spacedValue = regexp.MustCompile(`[^\s,{}]\s+[^\s,{}]`)
	include     = regexp.MustCompile(`^include[rmwba]?\s+(.*)`)
	braces      = regexp.MustCompile(`\{([^{}]*)\}`)

	commentEscapes = strings.NewReplacer(`\\`, `\\`, `\#`, "#", `\!`, "!")
	globEscapes    = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
)

func (x *expander) spend(at config.Position, bytes int) error {
	x.spent += bytes
	if x.spent > config.MaxFileSize {
		return errorAt(at, "with its includes, parameters and loops the input is longer than the limit of %d MiB; import it in parts", config.MaxFileSize>>20)
	}
	return nil
}

func (x *expander) file(source config.Source) error {
	text, err := source.PlainText()
	if err != nil {
		return err
	}
	defer func(outer string) { x.dir = outer }(x.dir)
	x.dir = source.Dir
	at := config.Position{File: source.File}
	var pending []string // the lines so far of a definition that has several
	for line := range strings.Lines(text + "\n\n") {
		at.Line++
		code := uncommented.FindString(strings.TrimSpace(line))
		if err := x.spend(at, len(line)-len(code)); err != nil {
			return err
		}
		code = commentEscapes.Replace(strings.TrimSpace(code))
		if strings.HasSuffix(code, `\`) && (pending != nil || continued.MatchString(code)) {
			pending = append(pending, strings.TrimSuffix(code, `\`))
			continue
		}
		if err := x.line(at, strings.Join(append(pending, code), "\n")); err != nil {
			return err
		}
		pending = nil
	}
	return nil
}

func (x *expander) line(at config.Position, text string) error {
	if err := x.spend(at, max(len(text), lineCost)); err != nil {
		return err
	}
	x.depth++
	defer func() { x.depth-- }()
	if x.depth > maxDepth {
		return errorAt(at, "includes, parameters and loops are nested more than %d deep; see that no file includes itself, and that no parameter stands for itself", maxDepth)
	}
	text = strings.TrimSpace(text)
	if match := condition.FindStringSubmatch(text); match != nil {
		x.note(x.whole, "the lines that begin with @ are read as on the node %s; --config-id names another", quote(x.ConfigID))
		if (match[2] == x.ConfigID) == (match[1] == "^") {
			return nil
		}
		return x.line(at, match[3])
	}
	if match := definition.FindStringSubmatch(text); match != nil {
		x.parameters[match[1]] = strings.TrimSpace(match[2])
		return nil
	}
	if match := loop.FindStringSubmatch(text); match != nil {
		return x.loop(at, match[1], x.substitute(match[2]), match[3])
	}
	if replaced := x.substitute(text); replaced != text {
		for line := range strings.SplitSeq(replaced, "\n") {
			if err := x.line(at, line); err != nil {
				return err
			}
		}
		return nil
	}
	if match := include.FindStringSubmatch(text); match != nil {
		return x.include(at, strings.Trim(match[1], `"`))
	}
	return x.tree.add(at, text)
}

// substitute replaces each parameter once. One that is not defined stays as it is.
func (x *expander) substitute(text string) string {
	length := x.spent
	return reference.ReplaceAllStringFunc(text, func(written string) string {
		bare := strings.TrimSpace(written)
		name := strings.Trim(bare, "${}")
		value, defined := x.parameters[name]
		if name == "_PWD" {
			value, _ = filepath.Abs(x.dir)
		} else if !defined || length > config.MaxFileSize { // too long already, which the next line finds
			return written
		}
		length += len(value)
		return value + written[len(bare):]
	})
}

func fields(list string) []string {
	items := strings.Split(list, ",")
	for i := range items {
		items[i] = strings.TrimSpace(items[i])
	}
	return items
}

func (x *expander) loop(at config.Position, kind, header, body string) error {
	turn := func(names []string, values ...string) error {
		values = append(values, make([]string, len(names))...)
		for i, name := range names {
			x.parameters[name] = values[i]
		}
		x.spent += len(names)
		return x.line(at, body)
	}
	items := fields(header)
	if kind == "LST" {
		if spacedValue.MatchString(header) {
			return errorAt(at, "keepalived ignores a ~LST that has a space within a value; remove the line, or give each word a name of its own")
		}
		if groups := braces.FindAllStringSubmatch(header, -1); strings.HasPrefix(items[0], "{") && groups != nil {
			items = nil
			for _, group := range groups {
				items = append(items, group[1])
			}
		}
		for _, values := range items[1:] {
			if err := turn(fields(items[0]), fields(values)...); err != nil {
				return err
			}
		}
		return nil
	}
	first, step, last, ok := sequence(items[1:])
	if !ok {
		return errorAt(at, "%s is not a sequence; write ~SEQ(NAME, FIRST, STEP, LAST), where FIRST and STEP may be left out", quote(header))
	}
	format := map[string]string{"SEQ": "%d", "SEQx": "%x"}[kind]
	for n := first; step > 0 && n <= last || step < 0 && n >= last; n += step {
		if err := turn(items[:1], fmt.Sprintf(format, n)); err != nil {
			return err
		}
	}
	return nil
}

func sequence(items []string) (first, step, last int64, ok bool) {
	var numbers []int64
	for _, item := range items {
		n, err := strconv.ParseInt(item, 0, 33)
		if err != nil {
			return 0, 0, 0, false
		}
		numbers = append(numbers, n)
	}
	switch len(numbers) {
	case 1:
		step = numbers[0]>>63 | 1
		return step, step, numbers[0], true
	case 2:
		return numbers[0], (numbers[1]-numbers[0])>>63 | 1, numbers[1], true
	case 3:
		return numbers[0], numbers[1], numbers[2], numbers[1] != 0
	}
	return 0, 0, 0, false
}

func (x *expander) include(at config.Position, pattern string) error {
	paths, err := x.glob(at, pattern)
	if err != nil {
		return err
	}
	if paths == nil {
		x.note(at, "the include is left out: no file matches %s", quote(pattern))
	}
	for _, path := range paths {
		if err := x.spend(at, globCost); err != nil {
			return err
		}
		if info, err := os.Stat(path); err == nil && (!info.Mode().IsRegular() || info.Mode()&0o111 != 0) {
			x.note(at, "%s is left out, as by keepalived: it is executable, or not a regular file", quote(path))
			continue
		}
		source, err := config.Read(path)
		if errs, failed := errors.AsType[config.Errors](err); failed {
			return errorAt(at, "%s: %s", quote(path), errs[0].Message)
		}
		source.File = fileName(path)
		if err := x.file(source); err != nil {
			return err
		}
	}
	return nil
}

// glob adds to filepath.Glob what glob(3) has: alternatives in braces, and that a wildcard matches no hidden file.
func (x *expander) glob(at config.Position, pattern string) (paths []string, err error) {
	if err := x.spend(at, globCost+len(pattern)); err != nil {
		return nil, err
	}
	if group := braces.FindStringSubmatchIndex(pattern); group != nil {
		for choice := range strings.SplitSeq(pattern[group[2]:group[3]], ",") {
			more, err := x.glob(at, pattern[:group[0]]+choice+pattern[group[1]:])
			if err != nil {
				return nil, err
			}
			paths = append(paths, slices.DeleteFunc(more, func(path string) bool { return slices.Contains(paths, path) })...)
		}
		return paths, nil
	}
	if !filepath.IsAbs(pattern) {
		pattern = filepath.Join(globEscapes.Replace(x.dir), pattern)
	}
	pattern = filepath.Clean(pattern)
	matches, err := filepath.Glob(pattern)
	if err != nil {
		return nil, errorAt(at, "%s is not a pattern of files; close each [ with ]", quote(pattern))
	}
	for _, path := range matches {
		if strings.Count("/"+path, "/.") == strings.Count("/"+pattern, "/.") {
			paths = append(paths, path)
		}
	}
	return paths, nil
}
