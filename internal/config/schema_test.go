package config

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/santhosh-tekuri/jsonschema/v6"

	"example.com/fwd/internal/config/schematest"
	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/policy/acl/acltest"
)

const schemaFile = "../../packaging/fwd.schema.json"

// mapping is a part of a file, as a validator takes it.
type mapping = map[string]any

func validator(t *testing.T) *jsonschema.Schema {
	t.Helper()
	schema, err := jsonschema.NewCompiler().Compile(schemaFile)
	must(t, err)
	return schema
}

func document(t *testing.T, text string) (file mapping) {
	t.Helper()
	data, err := yaml.YAMLToJSON([]byte(text))
	must(t, err)
	must(t, json.Unmarshal(data, &file))
	return file
}

func samplePaths(t *testing.T) []string {
	t.Helper()
	paths, err := filepath.Glob("testdata/v1/*.yaml")
	must(t, err)
	return paths
}

func TestTheSchemaAcceptsExamplesAndSamples(t *testing.T) {
	schema := validator(t)
	for _, path := range slices.Concat(examplePaths(t), samplePaths(t), []string{"../../packaging/fwd.yaml"}) {
		if err := schema.Validate(document(t, readText(t, path))); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestTheSchemaRefusesMistakes(t *testing.T) {
	schema := validator(t)
	must(t, schema.Validate(document(t, smallest)))
	for _, text := range []string{
		"dataplane: {interfaces: [eth0]}",
		smallest + "pool: {}",
		smallest + "version: 2",
		edited("nat", "bridge"),
		edited("web:", "_web:"),
		withDataplane("max_flows: 15"),
		withDataplane("max_flows: many"),
		withDataplane("offload: 1"),
		withBackends("{weight: 2}"),
		withBackends("{address: 10.0.0.11, wieght: 2}"),
		withListen("192.0.2.10"),
		withPool("drain_timeout: 30"),
		withPool("health: {type: dns}"),
		withService("idle_timeout: 5 minutes"),
		withService("rate_limits: {flows: 5/d}"),
		withKey("max_body_size: 10MB"),
		withRoute("pool: app, respond: {}"),
	} {
		if _, err := Parse("", []byte(text)); err == nil {
			t.Errorf("fwd accepts\n%s", text)
		} else if schema.Validate(document(t, text)) == nil {
			t.Errorf("the schema accepts\n%s", text)
		}
	}
}

// The schema is written by hand. This test spoils each value of the samples in
// turn, and compares what the reader then asks for with what the schema says.
func TestTheSchemaSaysWhatTheReaderDoes(t *testing.T) {
	root := schematest.Read(t, schemaFile)
	p := prober{T: t, validator: validator(t), name: filepath.Join(sampleFolder(t), "fwd.yaml"), seen: map[*schematest.Schema]bool{}}
	for _, path := range samplePaths(t) {
		p.file = document(t, readText(t, path))
		if _, faults := p.read(); faults != "" {
			t.Fatalf("%s: %s", path, faults)
		}
		p.mapping(filepath.Base(path), root, p.file)
	}
	for key, schema := range root.Keys() {
		if name := key[strings.LastIndex(key, ".")+1:]; name != "*" && (!p.seen[schema] || schema.Description == "" || homeOf(name) == "") {
			t.Errorf("%s needs a use in testdata/v1, a description in the schema, and a place among the sections in keys.go", key)
		}
	}
}

// sampleFolder has the files that the samples name.
func sampleFolder(t *testing.T) string {
	dir, authority := t.TempDir(), pki.New(t)
	for name, content := range map[string]string{
		"cert.pem": readText(t, authority.CertFile), "key.pem": readText(t, authority.KeyFile),
		"key16": strings.Repeat("5a", 16), "key32": strings.Repeat("5a", 32), "prefixes": "10.5.0.0/16",
		"countries.mmdb": readText(t, acltest.Countries(t, map[string]string{"10.1.0.0/16": "SE", "10.2.0.0/16": "DE"})),
	} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	return dir
}

type prober struct {
	*testing.T
	validator *jsonschema.Schema
	name      string
	file      mapping
	seen      map[*schematest.Schema]bool
}

func (p *prober) read() (cfg *Config, faults string) {
	text, err := json.Marshal(p.file)
	must(p.T, err)
	if cfg, err = Parse(p.name, text); err != nil {
		return nil, err.Error()
	}
	return cfg, ""
}

// with reads the file with another value for a key of m.
func (p *prober) with(m mapping, key string, value any) (cfg *Config, faults string) {
	was, had := m[key]
	m[key] = value
	cfg, faults = p.read()
	if m[key] = was; !had {
		delete(m, key)
	}
	return cfg, faults
}

func (p *prober) agree(at, what, schema, reader string) {
	if schema != reader {
		p.Errorf("%s: %s: %s has %q, and the reader %q", at, what, filepath.Base(schemaFile), schema, reader)
	}
}

const nonsense = "????????"

var offeredKeys = regexp.MustCompile(`unknown key "\?+" in .*; use (.*)`)

func (p *prober) mapping(at string, schema *schematest.Schema, m mapping) {
	if schema.Entries == nil {
		_, faults := p.with(m, nonsense, 1)
		var offered []string
		if found := offeredKeys.FindStringSubmatch(faults); found != nil {
			offered = strings.Split(strings.Replace(found[1], " or ", ", ", 1), ", ")
		}
		p.agree(at, "keys", fmt.Sprint(slices.Sorted(maps.Keys(schema.Properties))), fmt.Sprint(slices.Sorted(slices.Values(offered))))
		p.agree(at, "additionalProperties", string(schema.AdditionalProperties), "false")
	}
	for _, key := range slices.Sorted(maps.Keys(m)) {
		at, child := at+"."+key, schema.Entries
		if child == nil {
			if child = schema.Properties[key]; child == nil {
				p.Errorf("%s is not in the schema", at)
				continue
			}
			p.absence(at, child, m, key)
		}
		if !p.seen[child] {
			p.seen[child] = true
			p.form(at, child, m, key)
		}
		items, isList := m[key].([]any)
		if !isList {
			items = []any{m[key]}
		}
		for _, item := range items {
			if inner, ok := item.(mapping); ok {
				p.mapping(at, child, inner)
			}
		}
	}
}

// absence compares whether a key is required, and its default.
func (p *prober) absence(at string, schema *schematest.Schema, m mapping, key string) {
	was := m[key]
	delete(m, key)
	defer func() { m[key] = was }()
	cfg, faults := p.read()
	refusal := p.validator.Validate(p.file)
	// A file for `fwd push` has no dataplane, so the schema asks for little at the top.
	if strings.Contains(faults, " has no "+key+";") && !strings.Contains(faults, "the file has no") && refusal == nil {
		p.Errorf("%s: only the reader requires it", at)
	} else if faults == "" && refusal != nil {
		p.Errorf("%s: only the schema requires it", at)
	}
	if schema.Default != nil {
		if explicit, others := p.with(m, key, schema.Default); others != faults || !reflect.DeepEqual(explicit, cfg) {
			p.Errorf("%s: the schema's default %s is not the reader's. %s", at, schema.Default, others)
		}
	}
}

var askedForm = regexp.MustCompile(`"\?+" .*?(is unknown; use .*|a number from [\d.]+ to [\d.]+|true nor false|not a duration|not a size)`)

// form compares the kinds of value, the choices and the range.
func (p *prober) form(at string, schema *schematest.Schema, m mapping, key string) {
	for kind, probe := range map[string]struct {
		value   any
		refusal string
	}{"array": {[]any{}, " is a list; write"}, "object": {mapping{}, " is a mapping; write"}} {
		_, faults := p.with(m, key, probe.value)
		p.agree(at, "takes an "+kind, fmt.Sprint(slices.Contains(schema.Type, kind)), fmt.Sprint(!strings.Contains(faults, probe.refusal)))
	}
	_, faults := p.with(m, key, nonsense)
	var asked string
	if found := askedForm.FindStringSubmatch(faults); found != nil {
		asked = found[1]
	}
	p.agree(at, "form", formOf(schema), asked)
	if schema.Items != nil {
		p.agree(at, "form of an entry", formOf(schema.Items), asked)
	}
}

// formOf is what the reader would say of a value that does not suit a schema.
func formOf(s *schematest.Schema) string {
	switch {
	case s.Enum != nil:
		return "is unknown; use " + oneOf(s.Choices())
	case strings.Contains(s.Pattern, "|ms|"):
		return "not a duration"
	case strings.Contains(s.Pattern, "KiB"):
		return "not a size"
	case s.Minimum != "":
		return fmt.Sprintf("a number from %s to %s", s.Minimum, s.Maximum)
	case slices.Contains(s.Type, "boolean") && !slices.Contains(s.Type, "string"):
		return "true nor false"
	}
	return ""
}
