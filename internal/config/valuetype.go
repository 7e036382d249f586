package config

import (
	"fmt"
	"maps"
	"time"
)

// valueType says what the value of a Key may be.
type valueType struct {
	min, max int64    // of an integer, a duration or a size
	unit     string   // may follow an integer
	choices  []string // of an enumeration
	keys     keyList  // of a mapping with fixed keys
	entry    *Key     // of a mapping whose keys the user chooses

	// The decoder reads only the fields above. These are for the JSON Schema.
	schema     jsonObject // keywords, without those that keys and entry give
	list       bool       // a list of such values is accepted too
	definition string     // the name under which the schema defines the type once
}

var (
	boolType = valueType{schema: jsonObject{"type": "boolean"}}
	textType = valueType{schema: jsonObject{"type": "string"}}
	// The next two are text to fwd, but a validator takes an unquoted 10 or true for
	// a number or a boolean.
	textOrDigitsType = textType.with("type", []string{"string", "integer"})
	scalarType       = textType.with("type", []string{"string", "number", "boolean"})

	timeoutType = durationType(minTimeout, MaxTimeout)
)

// digitsPattern matches a number that a validator takes for text, such as 1_000.
const digitsPattern = "[0-9]+(_[0-9]+)*"

func integerType(lowest, highest int64) valueType {
	return valueType{min: lowest, max: highest, schema: jsonObject{
		"type": []string{"integer", "string"}, "pattern": "^" + digitsPattern + "$", "minimum": lowest, "maximum": highest,
	}}
}

// percentType is an integer that may be followed by a percent sign.
func percentType(lowest, highest int64) valueType {
	t := integerType(lowest, highest).matching("^" + digitsPattern + "( ?%)?$")
	t.unit = "%"
	return t
}

func durationType(lowest, highest time.Duration) valueType {
	t := textType.matching(`^(0|([0-9]*\.?[0-9]+(ns|us|µs|ms|s|m|h))+)$`)
	t.min, t.max = int64(lowest), int64(highest)
	if lowest == 0 { // 0 needs no unit, and is then an integer to a validator
		return t.with("type", []string{"string", "integer"}).with("minimum", 0).with("maximum", 0)
	}
	return t
}

// sizeType is a number of bytes.
func sizeType(lowest, highest int64) valueType {
	t := textOrDigitsType.matching("^[0-9]+ ?(B|KiB|MiB|GiB)?$")
	t.min, t.max = lowest, highest
	return t
}

func enumType[T any](values ...T) valueType {
	t := valueType{schema: jsonObject{"enum": values}}
	for _, value := range values {
		t.choices = append(t.choices, fmt.Sprint(value))
	}
	return t
}

func mappingOf(keys keyList) valueType {
	return valueType{keys: keys, schema: jsonObject{"type": "object", "additionalProperties": false}}
}

// boolOrMappingOf is a feature that is true, false or a mapping of its settings.
func boolOrMappingOf(keys keyList) valueType {
	return mappingOf(keys).with("type", []string{"object", "boolean"})
}

// entriesOf is a mapping whose keys the user chooses, such as header names.
func entriesOf(t valueType) valueType {
	return valueType{entry: &Key{Type: t}, schema: jsonObject{"type": "object", "minProperties": 1}}
}

// namedEntriesOf is the mapping of pools or of services.
func namedEntriesOf(t valueType) valueType {
	name := fmt.Sprintf("^[A-Za-z0-9][A-Za-z0-9_.-]{0,%d}$", maxNameLength-1)
	return entriesOf(t).with("propertyNames", jsonObject{"pattern": name})
}

// listOf is one value of type t, or a list of them.
func listOf(t valueType) valueType {
	t.list = true
	return t
}

// with returns t with one JSON Schema keyword set. The decoder must make the same
// check itself, so that it can give a remedy.
func (t valueType) with(keyword string, value any) valueType {
	t.schema = maps.Clone(t.schema)
	t.schema[keyword] = value
	return t
}

func (t valueType) matching(pattern string) valueType { return t.with("pattern", pattern) }

// definedAs puts t among the schema's definitions. help may be empty.
func (t valueType) definedAs(name, help string) valueType {
	t.definition = name
	if help == "" {
		return t
	}
	return t.with("description", help)
}
