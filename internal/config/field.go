package config

import (
	"fmt"
	"slices"
	"strings"
)

// field is one key's declaration, and the value that the file gives it. Its methods
// report an error themselves and return the default, so that decoding goes on and
// finds every error.
type field struct {
	*errorList
	key   string // what errors call it
	decl  *Key
	line  int
	node  *node     // nil: the file does not have the key
	scope addrScope // which local addresses the value may be
}

func (f field) isSet() bool { return f.node != nil }

// child returns the field of one entry of a mapping.
func (f field) child(decl *Key, e entry) field {
	return field{errorList: f.errorList, key: e.key, decl: decl, line: e.line, node: e.value}
}

// get looks up a declared key of a mapping. It reports nothing.
func (f field) get(key string) field {
	decl := f.decl.Type.keys.find(key)
	if f.isSet() {
		for _, e := range f.node.entries {
			if e.key == key {
				return f.child(decl, e)
			}
		}
	}
	return f.child(decl, entry{key: key, line: f.line})
}

// unset returns the field as if the file did not have it.
func (f field) unset() field {
	f.node = nil
	return f
}

// orDefault returns the field as if the file had the default, unless it has a value.
func (f field) orDefault() field {
	if !f.isSet() {
		f.node = nodeOf(f.decl.Default)
	}
	return f
}

func nodeOf(value any) *node {
	items, isList := value.([]any)
	if !isList {
		return &node{kind: kindScalar, text: fmt.Sprint(value)}
	}
	list := &node{kind: kindList}
	for _, item := range items {
		list.items = append(list.items, nodeOf(item))
	}
	return list
}

// upTo lowers the declared maximum, for a key that another one bounds.
func (f field) upTo(highest int64) field {
	decl := *f.decl
	decl.Type.max = highest
	f.decl = &decl
	return f
}

func (f field) is(k kind) bool { return f.isSet() && f.node.kind == k }

// expect reports whether the value is of the kind wanted, and adds an error if it is
// of another. form describes the wanted value to the user.
func (f field) expect(want kind, form string) bool {
	if !f.isSet() || f.is(kindInvalid) {
		return false
	}
	switch f.node.kind {
	case want:
		return true
	case kindEmpty:
		f.addf(f.line, "%s has no value; write %s or remove it, and check that the file is not cut off", f.key, form)
	case kindScalar:
		f.invalid("is a single value", "write "+form)
	case kindList:
		f.addf(f.line, "%s is a list; write %s", f.key, form)
	case kindMapping:
		f.addf(f.line, "%s is a mapping; write %s", f.key, form)
	}
	return false
}

// invalid adds an error that reads `key "text" cause; remedy`.
func (f field) invalid(cause, remedy string) {
	f.addf(f.line, "%s %s %s; %s", f.key, quote(f.node.text), cause, remedy)
}

// list returns the entries of a list. A lone value is a list of one.
func (f field) list() []field {
	if !f.isSet() {
		return nil
	}
	if !f.is(kindList) {
		return []field{f}
	}
	items := make([]field, len(f.node.items))
	for i, item := range f.node.items {
		items[i] = f.child(f.decl, entry{f.key, item.line, item})
	}
	return items
}

// nonEmptyList is list for a key that needs at least one entry.
func (f field) nonEmptyList(noun string) []field {
	items := f.list()
	if f.isSet() && len(items) == 0 {
		f.addf(f.line, "%s is empty; list at least one %s", f.key, noun)
	}
	return items
}

// section is a mapping with fixed keys.
type section struct {
	field
	misspelt []string // keys that an unknown key probably meant; they are not reported as missing too
}

// section reads a mapping, and reports every key in it that is not declared.
func (f field) section() section {
	declared := f.decl.Type.keys
	if !f.expect(kindMapping, "a mapping with keys such as "+declared[0].Name) {
		return section{field: f.unset()}
	}
	s := section{field: f}
	for _, e := range f.node.entries {
		if declared.find(e.key) != nil || f.overLimit() {
			continue
		}
		keys := declared.names()
		word, _, hasColon := strings.Cut(e.key, ":")
		guess := closestMatch(word, keys)
		s.misspelt = append(s.misspelt, guess)
		switch home := sectionOf(e.key); {
		case hasColon:
			f.addf(e.line, "no space follows the colon after %s; add one", quote(word))
		case home != "" && (guess == "" || s.get(guess).isSet()):
			f.addf(e.line, "unknown key %s in %s; it belongs in %s, so check its indentation", quote(e.key), f.key, home)
		case guess != "":
			f.addf(e.line, "unknown key %s in %s; did you mean %q?", quote(e.key), f.key, guess)
		default:
			f.addf(e.line, "unknown key %s in %s; use %s", quote(e.key), f.key, joinOr(keys))
		}
	}
	return s
}

// optionalSection reads a feature that is true, false or a mapping of its settings.
func (f field) optionalSection() (s section, on bool) {
	if !f.isSet() || f.is(kindScalar) {
		return section{field: f.unset()}, f.boolean()
	}
	return f.section(), true
}

// require is get for a key that is declared as required.
func (s section) require(key string) field {
	return s.requireHere(key, s.decl.Type.keys.find(key).Required)
}

// requireHere is get for a key that is required only because of other keys.
func (s section) requireHere(key, remedy string) field {
	f := s.get(key)
	if s.isSet() && !f.isSet() && !slices.Contains(s.misspelt, key) {
		s.addf(s.line, "%s has no %s; %s", s.key, key, remedy)
	}
	return f
}

// forbid adds an error for each of the keys that is set, since it has no effect here.
func (s section) forbid(context string, keys ...string) {
	for _, key := range keys {
		if f := s.get(key); f.isSet() {
			s.addf(f.line, "%s has no effect %s; remove it", key, context)
		}
	}
}

// without forbids the keys, and returns the section as if the file did not have them, so that they cause no further errors.
func (s section) without(context string, keys ...string) section {
	s.forbid(context, keys...)
	if s.isSet() {
		rest := *s.node
		rest.entries = slices.DeleteFunc(slices.Clone(rest.entries), func(e entry) bool { return slices.Contains(keys, e.key) })
		s.node = &rest
	}
	return s
}

// atMostOne returns whichever of the keys is set, or the zero field.
func (s section) atMostOne(keys ...string) (chosen field) {
	for _, key := range keys {
		if f := s.get(key); f.isSet() && chosen.isSet() {
			s.addf(f.line, "%s and %s are both set; keep one", chosen.key, key)
		} else if f.isSet() {
			chosen = f
		}
	}
	return chosen
}

func (s section) exactlyOne(keys ...string) field {
	chosen := s.atMostOne(keys...)
	if s.isSet() && !chosen.isSet() && len(s.misspelt) == 0 {
		s.addf(s.line, "%s does nothing; add %s", s.key, joinOr(keys))
	}
	return chosen
}

// pairs returns the entries of a mapping whose keys the user chooses.
func (f field) pairs(form string) (pairs []field) {
	if !f.expect(kindMapping, form) {
		return nil
	}
	if len(f.node.entries) == 0 {
		f.addf(f.line, "%s is empty; write %s", f.key, form)
	}
	for _, e := range f.node.entries {
		pairs = append(pairs, f.child(f.decl.Type.entry, e))
	}
	return pairs
}

// limited returns the items of a list, or reports an error if there are too many.
func limited(items []field, limit int) []field {
	if len(items) > limit {
		f := items[limit]
		f.addf(f.line, "%s has %d entries; the limit is %d, so remove some", f.key, len(items), limit)
		return nil
	}
	return items
}

// distinct reads a short list whose entries must all differ.
func distinct[T comparable](items []field, limit int, read func(field) (T, bool)) []T {
	var values []T
	for _, f := range limited(items, limit) {
		value, ok := read(f)
		switch {
		case !ok:
		case slices.Contains(values, value):
			f.invalid("is listed twice", "remove one")
		default:
			values = append(values, value)
		}
	}
	return values
}
