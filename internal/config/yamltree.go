package config

import (
	"maps"
	"slices"
	"strings"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"
)

type kind int

const (
	kindInvalid kind = iota // its error has been reported
	kindEmpty
	kindScalar
	kindList
	kindMapping
)

// node is a YAML value with aliases and merge keys resolved. A scalar stays
// text until its key says what it is, so "no" and 1.10 remain what was written.
type node struct {
	kind    kind
	line    int
	text    string
	items   []*node
	entries []entry
}

type entry struct {
	key   string
	line  int
	value *node
}

// anchored is a node that aliases share, with the number of values in it.
type anchored struct {
	node   *node
	values int
}

type treeBuilder struct {
	*errorList
	src     sourceText
	anchors map[string]anchored
	values  int // so far, with aliases expanded
}

// parseTree returns the file's top value, or nil after reporting why not.
func parseTree(r *errorList, data []byte) *node {
	src, ok := readSource(r, data)
	if !ok {
		return nil
	}
	body := parseYAML(r, src)
	if body == nil {
		return nil
	}
	b := treeBuilder{errorList: r, src: src, anchors: map[string]anchored{}}
	root := b.build(body)
	if b.values > maxValues {
		return nil
	}
	return root
}

func (b *treeBuilder) errorNode(line int, format string, args ...any) *node {
	b.addf(line, format, args...)
	return &node{line: line}
}

// addValues adds to the number of values, and says whether they are within the limit.
func (b *treeBuilder) addValues(line, values int) bool {
	if b.values > maxValues {
		return false
	}
	b.values += values
	if b.values > maxValues {
		b.addf(line, "the file holds more than %d values once its aliases are expanded; use fewer or smaller aliases", maxValues)
	}
	return b.values <= maxValues
}

func (b *treeBuilder) build(n ast.Node) *node {
	line := n.GetToken().Position.Line
	if !b.addValues(line, 1) {
		return &node{line: line}
	}
	switch n := n.(type) {
	case *ast.MappingNode:
		return b.mapping(line, n.Values)
	case *ast.MappingValueNode:
		return b.mapping(line, []*ast.MappingValueNode{n})
	case *ast.MappingKeyNode:
		return b.build(n.Value)
	case *ast.SequenceNode:
		list := &node{kind: kindList, line: line}
		for _, item := range n.Values {
			list.items = append(list.items, b.build(item))
		}
		return list
	case *ast.AnchorNode:
		before := b.values
		value := b.build(n.Value)
		b.anchors[tokenText(n.Name)] = anchored{value, b.values - before}
		return value
	case *ast.AliasNode:
		return b.alias(line, tokenText(n.Value))
	case *ast.TagNode:
		if tag := tokenText(n); !slices.Contains([]string{"!!str", "!!int", "!!bool", "!!seq", "!!map"}, tag) {
			return b.errorNode(line, "the YAML tag %s is not supported; remove it, or put the value in quotes", quote(tag))
		}
		return b.build(n.Value)
	case *ast.NullNode:
		return &node{kind: kindEmpty, line: line}
	case *ast.LiteralNode:
		for i := range strings.Count(strings.TrimRight(n.Value.GetToken().Origin, " \n"), "\n") + 1 {
			if b.src.normalized[line+1+i] {
				return b.errorNode(line+1+i, `a block of text holds a tab or a special space; write it in double quotes, with escapes such as \t`)
			}
		}
		return b.scalar(line, restoreColons(n.Value.Value))
	}
	text, t := tokenText(n), n.GetToken()
	if t.Indicator != token.QuotedScalarIndicator && strings.IndexAny(text, curlyQuotes) == 0 {
		return b.errorNode(line, "%s", curlyQuotesAdvice)
	}
	return b.scalar(line, text)
}

func tokenText(n ast.Node) string { return restoreColons(n.GetToken().Value) }

func (b *treeBuilder) scalar(line int, text string) *node {
	if len(text) > maxValueLength {
		return b.errorNode(line, "a value is longer than %d bytes; shorten it", maxValueLength)
	}
	return &node{kind: kindScalar, line: line, text: text}
}

func (b *treeBuilder) alias(line int, name string) *node {
	target, ok := b.anchors[name]
	if !ok {
		if b.errorCount < MaxErrors { // a suggestion is costly: it compares every anchor
			if guess := closestMatch(name, slices.Sorted(maps.Keys(b.anchors))); guess != "" {
				return b.errorNode(line, "unknown alias %s; did you mean %s?", quote("*"+name), quote("*"+guess))
			}
		}
		return b.errorNode(line, "alias %s has no complete anchor before it; define the anchor first, or put the value in quotes", quote("*"+name))
	}
	if !b.addValues(line, target.values) {
		return &node{line: line}
	}
	use := *target.node
	use.line = line
	return &use
}

func (b *treeBuilder) mapping(line int, pairs []*ast.MappingValueNode) *node {
	mapping := &node{kind: kindMapping, line: line}
	lines := make(map[string]int, len(pairs))
	var merged []*node
	for _, pair := range pairs {
		key, value := b.build(pair.Key), b.build(pair.Value)
		name := strings.TrimSpace(key.text)
		first, repeated := lines[name]
		switch {
		case key.kind == kindInvalid:
		case key.kind != kindScalar:
			b.addf(key.line, "a key must be a word; write one, in quotes if it is null")
		case pair.Key.IsMergeKey() && value.kind == kindList:
			merged = append(merged, value.items...)
		case pair.Key.IsMergeKey():
			merged = append(merged, value)
		case repeated:
			b.addf(key.line, "key %s is already set on line %d; remove or rename one", quote(name), first)
		default:
			lines[name] = key.line
			mapping.entries = append(mapping.entries, entry{name, key.line, value})
		}
	}
	// A mapping's own keys win, then those of the earlier merge.
	for _, other := range merged {
		if other.kind != kindMapping && other.kind != kindInvalid {
			b.addf(other.line, "<< merges mappings only; give it an alias of one, such as *defaults")
		}
		for _, e := range other.entries {
			if _, set := lines[e.key]; !set {
				lines[e.key] = e.line
				mapping.entries = append(mapping.entries, e)
			}
		}
	}
	return mapping
}
