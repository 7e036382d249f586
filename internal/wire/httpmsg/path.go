package httpmsg

import (
	"errors"
	"path"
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
	directory := false
	for segment := range strings.SplitSeq(escaped, "/") {
		directory = segment == "" || segment == "." || segment == ".."
		if !directory && hasHiddenDotSegment(segment) {
			return "", errHiddenDotSegment
		}
	}
	clean := path.Clean(escaped)
	if directory && clean != "/" {
		clean += "/"
	}
	return clean, nil
}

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
		if piece == "." || piece == ".." {
			return true
		}
	}
	return false
}
