package config

import (
	"fmt"
	"time"
)

// The generator of the JSON Schema is in schemagen_test.go, since fwd itself never runs it.
//go:generate go test -run TestSchemaFileIsUpToDate -update

// valueType says what the value of a Key may be.
type valueType struct {
	min, max int64    // of an integer, a duration or a size
	unit     string   // may follow an integer
	choices  []string // of an enumeration
	keys     keyList  // of a mapping with fixed keys
	entry    *Key     // of a mapping whose keys the user chooses

	// The decoder reads only the fields above. These are for the JSON Schema.
	form       valueForm
	pattern    string // replaces the form's own
	list       bool   // a list of such values is accepted too
	definition string // the name under which the schema defines the type once
}

// valueForm is how a value is written.
type valueForm int

const (
	formOther valueForm = iota
	formBool
	formText
	// The next two are text to fwd, but a validator takes an unquoted 10 or true for
	// a number or a boolean.
	formTextOrDigits
	formScalar
	formInteger
	formDuration
	formSize
	formEnum
	formMapping
	formBoolOrMapping
	formEntries
)

var (
	boolType         = valueType{form: formBool}
	textType         = valueType{form: formText}
	textOrDigitsType = valueType{form: formTextOrDigits}
	scalarType       = valueType{form: formScalar}

	timeoutType = durationType(minTimeout, MaxTimeout)
)

// digitsPattern matches a number that a validator takes for text, such as 1_000.
const digitsPattern = "[0-9]+(_[0-9]+)*"

func integerType(lowest, highest int64) valueType {
	return valueType{form: formInteger, min: lowest, max: highest}
}

// percentType is an integer that may be followed by a percent sign.
func percentType(lowest, highest int64) valueType {
	return valueType{form: formInteger, min: lowest, max: highest, unit: "%"}
}

func durationType(lowest, highest time.Duration) valueType {
	return valueType{form: formDuration, min: int64(lowest), max: int64(highest)}
}

// sizeType is a number of bytes.
func sizeType(lowest, highest int64) valueType {
	return valueType{form: formSize, min: lowest, max: highest}
}

func enumType[T any](values ...T) valueType {
	t := valueType{form: formEnum}
	for _, value := range values {
		t.choices = append(t.choices, fmt.Sprint(value))
	}
	return t
}

func mappingOf(keys keyList) valueType { return valueType{form: formMapping, keys: keys} }

// boolOrMappingOf is a feature that is true, false or a mapping of its settings.
func boolOrMappingOf(keys keyList) valueType { return valueType{form: formBoolOrMapping, keys: keys} }

// entriesOf is a mapping whose keys the user chooses, such as header names.
func entriesOf(t valueType) valueType { return valueType{form: formEntries, entry: &Key{Type: t}} }

// listOf is one value of type t, or a list of them.
func listOf(t valueType) valueType {
	t.list = true
	return t
}

// matching gives t a pattern in the schema. The decoder must make the same check
// itself, so that it can give a remedy.
func (t valueType) matching(pattern string) valueType {
	t.pattern = pattern
	return t
}

// definedAs puts t among the schema's definitions.
func (t valueType) definedAs(name string) valueType {
	t.definition = name
	return t
}
