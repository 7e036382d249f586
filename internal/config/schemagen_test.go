package config

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

type jsonObject = map[string]any

var entryName = jsonObject{"pattern": fmt.Sprintf("^[A-Za-z0-9][A-Za-z0-9_.-]{0,%d}$", maxNameLength-1)}

// extraKeywords has what a key's declaration does not say, such as which keys go together.
// A path starts at the top level or at a definition. The decoder must make the same checks
// itself, so that it can give a remedy.
var extraKeywords = map[string]jsonObject{
	"":         {"anyOf": requireEach("services", "etcd")},
	"version":  {"const": 1},
	"pools":    {"propertyNames": entryName},
	"services": {"propertyNames": entryName},
	"fleet":    {"oneOf": requireEach("key", "key_file")},
	"etcd": {"dependencies": jsonObject{
		"cert_file": []string{"key_file"},
		"key_file":  []string{"cert_file"},
		"user":      jsonObject{"oneOf": requireEach("password", "password_file")},
	}},
	"bgp.graceful_restart": {"type": []string{"string", "boolean"}},
	"bgp_peer":             {"description": "A router.", "oneOf": requireEach("address", "interface")},

	"pool":    {"description": "A set of backends."},
	"backend": {"description": "An address, or a mapping with one.", "type": []string{"object", "string"}, "anyOf": requireEach("address", "srv")},
	"pool.health": {"allOf": []jsonObject{
		{"if": keyEquals("type", HealthDNS), "then": jsonObject{"required": []string{"query"}}},
		{"if": keyEquals("type", HealthUDP), "then": jsonObject{"anyOf": requireEach("send", "send_hex")}},
	}},
	"pool.http.tls":                     {"dependencies": jsonObject{"cert_file": []string{"key_file"}, "key_file": []string{"cert_file"}}},
	"pool.http.sticky":                  {"oneOf": requireEach("cookie", "header"), "dependencies": jsonObject{"cookie": []string{"secret_file"}}},
	"pool.http.success_rate.deviations": {"type": "number", "minimum": minDeviations, "maximum": maxDeviations},

	"service":                           {"description": "Addresses to listen on, and where their traffic goes.", "anyOf": requireEach("pool", "routes")},
	"service.rate_limits":               {"minProperties": 1},
	"service.http3":                     {"dependencies": jsonObject{"server_id": []string{"nonce_length"}}},
	"service.tls":                       {"anyOf": requireEach("certificates", "acme")},
	"service.tls.min_version":           {"enum": []any{"1.2", "1.3", 1.2, 1.3}},
	"service.tls.acme.agree_to_terms":   {"const": true},
	"certificate":                       {"description": "A chain and its key.", "required": []string{"cert_file"}},
	"service.tls.acme.external_account": {"oneOf": requireEach("key", "key_file")},
	"quic":                              {"description": "A QUIC-LB config.", "required": []string{"nonce_length"}},
	"rate":                              {"type": []string{"object", "string", "integer"}},
	"route":                             {"description": "A condition, and one of pool, split, redirect and respond.", "oneOf": requireEach(routeActions...)},
}

// jsonSchema generates packaging/fwd.schema.json from the declarations of the keys.
func jsonSchema() ([]byte, error) {
	g := schemaGenerator{definitions: jsonObject{}}
	root := g.key("", &fileKey)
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

func (g schemaGenerator) key(path string, key *Key) jsonObject {
	one := g.value(path, key.Type)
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
func (g schemaGenerator) value(path string, t valueType) jsonObject {
	path = cmp.Or(t.definition, path)
	schema := formKeywords(t)
	if t.pattern != "" {
		schema["pattern"] = t.pattern
	}
	maps.Copy(schema, extraKeywords[path])
	if t.entry != nil {
		schema["additionalProperties"] = g.value(path+".*", t.entry.Type)
	}
	properties := jsonObject{}
	for _, key := range t.keys {
		properties[key.Name] = g.key(strings.TrimPrefix(path+"."+key.Name, "."), key)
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

// formKeywords returns the keywords that follow from how a value is written.
func formKeywords(t valueType) jsonObject {
	textOrDigits := []string{"string", "integer"}
	switch t.form {
	case formBool:
		return jsonObject{"type": "boolean"}
	case formText:
		return jsonObject{"type": "string"}
	case formTextOrDigits:
		return jsonObject{"type": textOrDigits}
	case formScalar:
		return jsonObject{"type": []string{"string", "number", "boolean"}}
	case formInteger:
		pattern := digitsPattern
		if t.unit != "" {
			pattern += "( ?" + t.unit + ")?"
		}
		return jsonObject{"type": []string{"integer", "string"}, "pattern": "^" + pattern + "$", "minimum": t.min, "maximum": t.max}
	case formDuration:
		const pattern = `^(0|([0-9]*\.?[0-9]+(ns|us|µs|ms|s|m|h))+)$`
		if t.min == 0 { // 0 needs no unit, and is then an integer to a validator
			return jsonObject{"type": textOrDigits, "pattern": pattern, "minimum": 0, "maximum": 0}
		}
		return jsonObject{"type": "string", "pattern": pattern}
	case formSize:
		return jsonObject{"type": textOrDigits, "pattern": "^[0-9]+ ?(B|KiB|MiB|GiB)?$"}
	case formEnum:
		var values []any
		for _, choice := range t.choices {
			if number, err := strconv.Atoi(choice); err == nil {
				values = append(values, number)
			} else if choice == "true" || choice == "false" {
				values = append(values, choice == "true")
			} else {
				values = append(values, choice)
			}
		}
		return jsonObject{"enum": values}
	case formMapping:
		return jsonObject{"type": "object", "additionalProperties": false}
	case formBoolOrMapping:
		return jsonObject{"type": []string{"object", "boolean"}, "additionalProperties": false}
	case formEntries:
		return jsonObject{"type": "object", "minProperties": 1}
	}
	return jsonObject{}
}

// requireEach returns a schema for each key that requires it, for oneOf or anyOf.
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
