// Package schematest reads the configuration's JSON Schema, for tests that hold
// other things to it.
package schematest

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"slices"
	"testing"
)

// Schema is the part of a schema that says what one value may be.
type Schema struct {
	Description, Pattern string
	Type                 types
	Enum                 []json.RawMessage
	Default              json.RawMessage
	Minimum, Maximum     json.Number
	Items                *Schema
	Properties           map[string]*Schema
	// AdditionalProperties is false, or the schema of entries that the user names.
	AdditionalProperties json.RawMessage
	// Entries is that schema.
	Entries *Schema `json:"-"`

	Ref          string `json:"$ref"`
	AllOf, AnyOf []*Schema
	Definitions  map[string]*Schema
}

type types []string

func (t *types) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		data = fmt.Appendf(nil, "[%s]", data)
	}
	return json.Unmarshal(data, (*[]string)(t))
}

// Read returns a file's schema, with each reference replaced by its definition.
func Read(t testing.TB, file string) *Schema {
	t.Helper()
	root := new(Schema)
	data, err := os.ReadFile(file)
	if err == nil {
		err = json.Unmarshal(data, root)
	}
	if err != nil {
		t.Fatal(err)
	}
	root.resolve(root.Definitions)
	return root
}

func (s *Schema) resolve(definitions map[string]*Schema) {
	ref, list := s.Ref, false
	if len(s.AllOf) == 1 {
		ref = s.AllOf[0].Ref
	} else if len(s.AnyOf) == 2 && s.AnyOf[0].Ref != "" { // one, or a list of them
		ref, list = s.AnyOf[0].Ref, s.AnyOf[1].Items.Ref == s.AnyOf[0].Ref
	}
	if ref != "" {
		description := s.Description
		*s = *definitions[path.Base(ref)]
		if list {
			s.Items, s.Type = &Schema{Ref: ref}, append(slices.Clone(s.Type), "array")
		}
		if description != "" {
			s.Description = description
		}
	}
	if entries := new(Schema); json.Unmarshal(s.AdditionalProperties, entries) == nil {
		s.Entries = entries
	}
	for _, child := range s.Properties {
		child.resolve(definitions)
	}
	for _, child := range []*Schema{s.Items, s.Entries} {
		if child != nil {
			child.resolve(definitions)
		}
	}
}

// Keys returns every key by its path, such as pools.*.backends.weight.
func (s *Schema) Keys() map[string]*Schema {
	keys := map[string]*Schema{}
	add := func(name string, child *Schema) {
		keys[name] = child
		for below, schema := range child.Keys() {
			keys[name+"."+below] = schema
		}
	}
	for name, child := range s.Properties {
		add(name, child)
	}
	if s.Entries != nil {
		add("*", s.Entries)
	}
	return keys
}

// Choices returns the values of an enum as text, each once.
func (s *Schema) Choices() (choices []string) {
	for _, value := range s.Enum {
		text := string(value)
		_ = json.Unmarshal(value, &text) // a number stays as it is
		if !slices.Contains(choices, text) {
			choices = append(choices, text)
		}
	}
	return choices
}
