package config

import "github.com/goccy/go-yaml/token"

// The YAML library needs quadratic time or memory for some shapes that no valid
// configuration has. These bounds refuse them before it starts.
const (
	maxPathLength  = 256 // the library keeps, for every value, a copy of the keys above it
	maxEmptyValues = 100 // for each, the library shifts all later tokens
	maxKeys        = max(maxPools, maxServices)
	// For each key of an indented mapping, the library copies the keys after it. This
	// limit is twice what the most pools and services need.
	maxKeyCopies = 2 * maxKeys * maxKeys
)

// level is a list or mapping that is open at some token.
type level struct {
	opener token.Type
	column int // of an indented level; 0 for one in brackets
	keys   int
	items  int // of a list
	path   int // bytes of the keys that lead to the current value
}

// nesting follows the nesting of a token stream without building anything.
type nesting struct {
	open      []level
	brackets  int
	empty     int
	keyCopies int
}

// checkTokenLimits refuses tokens that would cost the library's parser too much.
func checkTokenLimits(r *errorList, tokens token.Tokens) bool {
	var s nesting
	properties := 0
	for _, t := range tokens {
		s.step(t)
		// Tags, anchors and ? nest in the parser without opening a level.
		switch {
		case t.Type == token.TagType, t.Type == token.AnchorType, t.Type == token.MappingKeyType:
			properties++
		case t.PreviousType() != token.AnchorType:
			properties = 0
		}
		switch line := t.Position.Line; {
		case len(s.open) > maxNesting, properties > maxNesting:
			r.addf(line, "values are nested more than %d deep; check the indentation and brackets", maxNesting)
		case len(s.open) > 0 && s.top().path > maxPathLength:
			r.addf(line, "a key and those above it are longer than %d bytes; shorten them", maxPathLength)
		case len(s.open) > 0 && s.top().items > MaxBackends:
			r.addf(line, "a list has more than %d entries; remove some", MaxBackends)
		case s.empty > maxEmptyValues:
			r.addf(line, "more than %d keys or list entries up to here have no value; fill them in or remove them", maxEmptyValues)
		case len(s.open) > 0 && s.top().keys > maxKeys:
			r.addf(line, "too many entries: the limits are %d pools and %d services; remove some", maxPools, maxServices)
		case s.keyCopies > maxKeyCopies:
			r.addf(line, "too many mappings have thousands of keys; only pools and services may")
		default:
			continue
		}
		return false
	}
	return true
}

func (s *nesting) top() *level { return &s.open[len(s.open)-1] }

func (s *nesting) push(l level) {
	if len(s.open) > 0 {
		l.path = s.top().path
	}
	s.open = append(s.open, l)
}

func (s *nesting) step(t *token.Token) {
	switch t.Type {
	case token.SequenceStartType, token.MappingStartType:
		s.push(level{opener: t.Type})
		s.brackets++
		s.bracketEntry(t)
	case token.SequenceEndType, token.MappingEndType:
		for s.brackets > 0 {
			closed := *s.top()
			s.open = s.open[:len(s.open)-1]
			if closed.column == 0 {
				s.brackets--
				break
			}
		}
	case token.CollectEntryType:
		if s.brackets > 0 {
			s.closeRightOf(0)
			s.bracketEntry(t)
		}
	case token.SequenceEntryType, token.MappingKeyType:
		s.indentedEntry(t, t.Position.Column)
	case token.MappingValueType:
		if next := t.NextType(); next == token.CollectEntryType || next == token.MappingEndType {
			s.empty++
		}
		if t.Prev != nil && (len(s.open) == 0 || s.top().opener != token.MappingStartType) {
			s.indentedEntry(t, t.Prev.Position.Column)
		}
		if t.Prev != nil {
			s.top().path = len(t.Prev.Value)
			if depth := len(s.open); depth > 1 {
				s.top().path += s.open[depth-2].path
			}
		}
	}
}

// bracketEntry counts the entry after an opening bracket or a comma.
func (s *nesting) bracketEntry(t *token.Token) {
	if t.Next == nil || t.Next.Type == token.MappingEndType || t.Next.Type == token.SequenceEndType {
		return
	}
	if s.top().opener == token.SequenceStartType {
		s.top().items++
		return
	}
	s.top().keys++
	if t.Next.NextType() != token.MappingValueType {
		s.empty++
	}
}

func (s *nesting) closeRightOf(column int) {
	for len(s.open) > 0 && s.top().column > column {
		s.open = s.open[:len(s.open)-1]
	}
}

// indentedEntry counts a key or a dash at the given column.
func (s *nesting) indentedEntry(t *token.Token, column int) {
	column = max(column, 1)
	s.closeRightOf(column)
	if len(s.open) == 0 || s.top().column < column {
		s.push(level{opener: t.Type, column: column})
	}
	isKey := t.Type != token.SequenceEntryType
	if isKey {
		s.keyCopies += s.top().keys
		s.top().keys++
		s.top().items = 0
	} else {
		s.top().items++
	}
	if next := t.Next; next != nil && next.Position.Line > t.Position.Line {
		// A key's list may stand at the key's own column.
		ownList := isKey && next.Type == token.SequenceEntryType && next.Position.Column == column
		if next.Position.Column <= column && !ownList {
			s.empty++
		}
	}
}
