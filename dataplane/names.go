package dataplane

import "slices"

// CounterNames lists every key that Tables.Drops and Tables.Events can have.
func CounterNames() (drops, events []string) {
	return slices.DeleteFunc(slices.Clone(dropNames[:]), func(name string) bool { return name == "" }), slices.Clone(eventNames[:])
}
