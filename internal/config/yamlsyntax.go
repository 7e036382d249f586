package config

import (
	"errors"
	"regexp"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/scanner"
	"github.com/goccy/go-yaml/token"
)

// innerColon, a Unicode noncharacter, stands in for a colon inside a value while
// the library parses. It would otherwise read {backends: [10.0.0.1:80]} as
// holding a key 10.0.0.1, against YAML 1.2 section 7.3.3.
const innerColon = '\uFDD0'

func hideInnerColons(text string) string {
	var out strings.Builder
	var previous byte // the last that was no white space
	for i := range len(text) {
		c := text[i]
		afterJSONKey := previous == '"' || previous == '\''
		if c == ':' && !afterJSONKey && !strings.ContainsRune(" \n,[]{}", rune(text[i+1])) {
			out.WriteRune(innerColon)
		} else {
			out.WriteByte(c)
		}
		if c != ' ' && c != '\n' {
			previous = c
		}
	}
	return out.String()
}

func restoreColons(text string) string { return strings.ReplaceAll(text, string(innerColon), ":") }

// parseYAML returns the body of the file's one document, or nil after reporting why not.
func parseYAML(r *errorList, src sourceText) ast.Node {
	// A reload runs this inside the forwarding process, which a panic in the
	// library must not bring down.
	defer func() {
		if recover() != nil {
			r.addf(1, "the file is not valid YAML; check that it is complete")
		}
	}()
	if !checkTextLimits(r, src.text) {
		return nil
	}
	var lexer scanner.Scanner
	lexer.Init(hideInnerColons(src.text))
	tokens, _ := lexer.Scan() // an error is also the last token, with its position
	if invalid := tokens.InvalidToken(); invalid != nil {
		syntaxError(r, src, invalid.Position.Line, invalid.Error)
		return nil
	}
	tokens = documentTokens(r, tokens)
	if tokens == nil {
		return nil
	}
	if !checkTokenLimits(r, tokens) {
		return nil
	}
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if err != nil {
		line, cause := 1, "it cannot be parsed"
		if yamlErr, ok := errors.AsType[yaml.Error](err); ok {
			cause = yamlErr.GetMessage()
			if at := yamlErr.GetToken(); at != nil {
				line = at.Position.Line
			}
		}
		syntaxError(r, src, line, cause)
		return nil
	}
	return file.Docs[0].Body
}

// documentTokens strips comments, directives and document markers.
func documentTokens(r *errorList, all token.Tokens) token.Tokens {
	var tokens token.Tokens
	ended, directiveLine := false, 0
	for _, t := range all {
		switch {
		case t.Type == token.CommentType, t.Position.Line == directiveLine:
		case t.Type == token.DirectiveType && len(tokens) == 0:
			directiveLine = t.Position.Line
		case t.Type == token.DocumentHeaderType, t.Type == token.DocumentEndType:
			ended = len(tokens) > 0
		case ended:
			r.addf(t.Position.Line, "a second YAML document starts here; remove the --- or ... above and keep one document")
			return nil
		default:
			tokens.Add(t)
		}
	}
	if tokens == nil {
		r.addf(1, "the file is empty; it needs dataplane, pools and services")
	}
	return tokens
}

var (
	bareIPv6Port = regexp.MustCompile(`(?:^|[^"'])(\[[0-9A-Fa-f:.]+\]:\d+)`)
	tightColon   = regexp.MustCompile(`^[ -]*([a-z_]+):\S`)
	equalsSign   = regexp.MustCompile(`^[ -]*([a-z_]+) *=`)
)

const (
	curlyQuotes       = "“”„‘’‚«»"
	curlyQuotesAdvice = `typographic quotes are not quotes in YAML; use straight ones (")`
)

// syntaxError reports the common mistake behind the library's error, or else that error.
func syntaxError(r *errorList, src sourceText, number int, cause string) {
	line, _, _ := strings.Cut(strings.TrimSpace(src.line(number)), " #")
	matched := func(mistake *regexp.Regexp) string { return quote(mistake.FindStringSubmatch(line)[1]) }
	switch {
	case strings.HasPrefix(line, "//"), strings.HasPrefix(line, "/*"):
		r.addf(number, "this is not how YAML marks a comment; start it with #")
	case strings.HasPrefix(line, "```"):
		r.addf(number, "this line is a Markdown code fence; remove it")
	case strings.ContainsAny(line, curlyQuotes):
		r.addf(number, "%s", curlyQuotesAdvice)
	case bareIPv6Port.MatchString(line):
		r.addf(number, "YAML reads the brackets of an IPv6 address as a list; put it in quotes: %s", matched(bareIPv6Port))
	case tightColon.MatchString(line):
		r.addf(number, "no space follows the colon after %s; add one", matched(tightColon))
	case equalsSign.MatchString(line):
		r.addf(number, "an equals sign follows %s; write key: value", matched(equalsSign))
	case strings.Contains(cause, "could not find"), strings.Contains(cause, "must be specified"):
		r.addf(number, "invalid YAML: %s; check for a missing comma, bracket or quote, and that the file is not cut off", oneLine(cause))
	default:
		r.addf(number, "invalid YAML: %s; check the indentation, colons and quotes of this line and those next to it", oneLine(cause))
	}
}

// oneLine escapes whatever the library's message repeats from the file.
func oneLine(cause string) string {
	quoted := quote(restoreColons(cause))
	return strings.ReplaceAll(strings.TrimSuffix(quoted[1:], `"`), `\"`, `"`)
}
