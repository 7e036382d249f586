package httpmsg

import (
	"errors"
	"slices"
	"strconv"
	"strings"
)

var (
	errEscape           = errors.New("the path holds a % that is no escape, or %00")
	errHiddenDotSegment = errors.New("the path hides a dot segment behind an escaped slash, a backslash or a semicolon")
)

// NormalizePath gives a path one spelling, so that a route and a backend cannot take
// it for different resources. It unescapes unreserved characters, writes other escapes
// in upper case, escapes what a path may not contain, merges slashes and resolves dot
// segments. The path must start with a slash.
func NormalizePath(raw string) (string, error) {
	if isNormalPath(raw) {
		return raw, nil
	}
	escaped, err := normalizeEscapes(raw)
	if err != nil {
		return "", err
	}
	for segment := range strings.SplitSeq(escaped, "/") {
		if !isDotSegment(segment) && hasHiddenDotSegment(segment) {
			return "", errHiddenDotSegment
		}
	}
	return resolveDots(MergeSlashes(escaped)), nil
}

// PathReadings returns what a backend may take a path for that NormalizePath has accepted,
// beginning with the path itself. Backends take any of the steps of normalising, in any
// order. Some also read a backslash as a slash, or //name as a host.
func PathReadings(raw string) []string {
	steps := [...]func(string) string{
		func(path string) string { path, _ = normalizeEscapes(path); return path },
		func(path string) string { return strings.ReplaceAll(path, `\`, "/") },
		MergeSlashes, resolveDots,
	}
	readings := []string{raw}
	if rest := strings.TrimLeft(raw, `/\`); len(raw)-len(rest) > 1 {
		if hostEnd := strings.IndexAny(rest, `/\`); hostEnd >= 0 {
			readings = append(readings, "/"+rest[hostEnd+1:])
		}
	}
	for i := 0; i < len(readings); i++ {
		for _, step := range steps {
			if next := step(readings[i]); !slices.Contains(readings, next) {
				readings = append(readings, next)
			}
		}
	}
	return readings
}

// MergeSlashes replaces each run of slashes with one.
func MergeSlashes(path string) string {
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/")
	}
	return path
}

// resolveDots follows RFC 3986, section 5.2.4, for which an empty segment is one too.
func resolveDots(path string) string {
	if !strings.Contains(path, "/.") {
		return path
	}
	var kept []string
	directory := false
	for segment := range strings.SplitSeq(path[1:], "/") {
		directory = isDotSegment(segment)
		if !directory {
			kept = append(kept, segment)
		} else if segment == ".." && len(kept) > 0 {
			kept = kept[:len(kept)-1]
		}
	}
	if directory {
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/")
}

func isDotSegment(segment string) bool { return segment == "." || segment == ".." }

func isNormalPath(path string) bool {
	for i := 1; i < len(path); i++ {
		if c := path[i]; !isPathChar(c) || path[i-1] == '/' && (c == '/' || c == '.') {
			return false
		}
	}
	return true
}

// isPathChar accepts RFC 3986's pchar, the slash, and the characters that browsers leave unescaped.
func isPathChar(c byte) bool {
	return isUnreserved(c) || strings.IndexByte("/!$&'()*+,;=:@[]|^", c) >= 0
}

func normalizeEscapes(path string) (string, error) {
	const digits = "0123456789ABCDEF"
	out := make([]byte, 0, len(path))
	for i := 0; i < len(path); i++ {
		c := path[i]
		bare := isPathChar(c)
		if c == '%' {
			if i+2 >= len(path) {
				return "", errEscape
			}
			value, err := strconv.ParseUint(path[i+1:i+3], 16, 8)
			if err != nil || value == 0 {
				return "", errEscape
			}
			c, i = byte(value), i+2
			bare = isUnreserved(c)
		}
		if bare {
			out = append(out, c)
		} else {
			out = append(out, '%', digits[c>>4], digits[c&15])
		}
	}
	return string(out), nil
}

var unescapeSeparators = strings.NewReplacer("%2F", "/", "%5C", "/", "%3B", ";")

// hasHiddenDotSegment reports whether some backend would find a dot segment in segment:
// many unescape before they resolve, and servlet containers drop parameters.
func hasHiddenDotSegment(segment string) bool {
	for piece := range strings.SplitSeq(unescapeSeparators.Replace(segment), "/") {
		piece, _, _ = strings.Cut(piece, ";")
		if isDotSegment(piece) {
			return true
		}
	}
	return false
}
