// Package formattest checks types against the committed samples of stored and wire formats.
package formattest

import (
	"bytes"
	"encoding/json"
	"os"
	"strconv"
	"testing"
)

// Read returns a sample.
func Read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// JSON decodes a sample, and fails unless all of it is written back as it was.
// Fields that have been added since are allowed.
func JSON[T any](t testing.TB, path string) (value T) {
	t.Helper()
	sample := Read(t, path)
	if err := json.Unmarshal(sample, &value); err != nil {
		t.Fatalf("%s can no longer be read: %v", path, err)
	}
	written, err := json.Marshal(value)
	if err != nil {
		t.Fatal(err)
	}
	now := leaves(written)
	for at, was := range leaves(sample) {
		if now[at] != was {
			t.Errorf("%s: %s was %s and is now %q. Other releases read and write this format: keep it, or add a version", path, at, was, now[at])
		}
	}
	return value
}

// leaves returns the scalar values of a JSON document by their paths.
func leaves(data json.RawMessage) map[string]string {
	var (
		fields map[string]json.RawMessage
		items  []json.RawMessage
	)
	if err := json.Unmarshal(data, &items); err == nil {
		fields = map[string]json.RawMessage{}
		for i, item := range items {
			fields[strconv.Itoa(i)] = item
		}
	} else if err := json.Unmarshal(data, &fields); err != nil {
		return map[string]string{"": string(bytes.TrimSpace(data))}
	}
	all := map[string]string{}
	for name, field := range fields {
		for below, value := range leaves(field) {
			all["."+name+below] = value
		}
	}
	return all
}
