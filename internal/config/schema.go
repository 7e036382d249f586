package config

// The generator of the JSON Schema is in schemagen_test.go, since fwd itself never runs it.
//go:generate go test -run TestSchemaFileIsUpToDate -update

type jsonObject = map[string]any

// requireEach returns a schema for each key that requires it, for joinOr or anyOf.
func requireEach(keys ...string) (schemas []jsonObject) {
	for _, key := range keys {
		schemas = append(schemas, jsonObject{"required": []string{key}})
	}
	return schemas
}

// keyEquals returns the condition that a key is set to a value.
func keyEquals(key string, value any) jsonObject {
	return jsonObject{"required": []string{key}, "properties": jsonObject{key: jsonObject{"const": value}}}
}
