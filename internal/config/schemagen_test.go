package config

import (
	"encoding/json"
	"maps"
	"slices"
)

// jsonSchema generates packaging/fwd.schema.json from the declarations of the keys.
func jsonSchema() ([]byte, error) {
	g := schemaGenerator{definitions: jsonObject{}}
	root := g.key(&fileKey)
	root["$schema"] = "http://json-schema.org/draft-07/schema#"
	root["$comment"] = "Generated from internal/config by go generate. Do not edit."
	root["title"] = "fwd"
	root["definitions"] = g.definitions
	text, err := json.MarshalIndent(root, "", "  ")
	return append(text, '\n'), err
}

type schemaGenerator struct {
	definitions jsonObject
}

func (g schemaGenerator) key(key *Key) jsonObject {
	one := g.value(key.Type)
	schema := maps.Clone(one)
	switch t := key.Type; {
	case t.list && t.definition != "":
		schema = jsonObject{"anyOf": []jsonObject{one, {"type": "array", "items": one}}}
	case t.list:
		types, several := one["type"].([]string)
		if !several {
			types = []string{one["type"].(string)}
		}
		schema["type"], schema["items"] = slices.Concat(types, []string{"array"}), one
	case t.definition != "":
		schema = jsonObject{"allOf": []jsonObject{one}} // draft 7 ignores whatever stands beside $ref
	}
	schema["description"] = key.Help
	if key.Restart != nil {
		schema["description"] = key.Help + " Needs a restart."
	}
	if key.Default != nil {
		schema["default"] = key.Default
	}
	return schema
}

// value returns the schema of a single value of type t, or a reference to it.
func (g schemaGenerator) value(t valueType) jsonObject {
	schema := maps.Clone(t.schema)
	if t.entry != nil {
		schema["additionalProperties"] = g.value(t.entry.Type)
	}
	properties := jsonObject{}
	for _, key := range t.keys {
		properties[key.Name] = g.key(key)
		schema["properties"] = properties
		if key.Required != "" {
			required, _ := schema["required"].([]string)
			schema["required"] = append(required, key.Name)
		}
	}
	if t.definition == "" {
		return schema
	}
	g.definitions[t.definition] = schema
	return jsonObject{"$ref": "#/definitions/" + t.definition}
}
