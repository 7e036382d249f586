package config

import (
	"cmp"
	"encoding/json"
	"flag"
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

	"example.com/fwd/internal/lab/pki"
	"example.com/fwd/internal/policy/acl/acltest"
)

const schemaFile = "../../packaging/fwd.schema.json"

var update = flag.Bool("update", false, "write "+schemaFile)

func TestSchemaFileIsUpToDate(t *testing.T) {
	schema, err := jsonSchema()
	must(t, err)
	if *update {
		must(t, os.WriteFile(schemaFile, schema, 0o644))
	}
	if readText(t, schemaFile) != string(schema) {
		t.Errorf("%s is stale; run: go generate ./internal/config", schemaFile)
	}
}

func validator(t *testing.T) *jsonschema.Schema {
	t.Helper()
	schema, err := jsonschema.NewCompiler().Compile(schemaFile)
	must(t, err)
	return schema
}

func document(t *testing.T, text string) (file jsonObject) {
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

func TestDeclarationsAreComplete(t *testing.T) {
	for path, key := range Keys() {
		if key.Name != "" && (key.Help == "" || sectionOf(key.Name) == "") {
			t.Errorf("%s needs Help, and its mapping a place among the sections in keys.go", path)
		}
		pattern, _ := formKeywords(key.Type)["pattern"].(string)
		pattern = cmp.Or(key.Type.pattern, pattern)
		if text, ok := key.Default.(string); ok && !regexp.MustCompile(pattern).MatchString(text) {
			t.Errorf("%s: the default %q is not of the key's type", path, text)
		}
	}
}

// Whether a key takes a list or a mapping, and whether it is required, depends on
// which reader the decoder calls. This test changes each value of the samples in
// turn, and compares the decoder's verdict with the declaration.
func TestTheDecoderFollowsTheDeclarations(t *testing.T) {
	p := prober{T: t, validator: validator(t), name: filepath.Join(sampleFolder(t), "fwd.yaml")}
	for _, path := range samplePaths(t) {
		p.file = document(t, readText(t, path))
		if _, errs := p.parse(); errs != "" {
			t.Fatalf("%s: %s", path, errs)
		}
		p.checkMapping(filepath.Base(path), fileKey.Type, p.file)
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

// prober parses one sample again and again, each time with one value changed.
type prober struct {
	*testing.T
	validator *jsonschema.Schema
	name      string
	file      jsonObject
}

func (p *prober) parse() (cfg *Config, errs string) {
	text, err := json.Marshal(p.file)
	must(p.T, err)
	cfg, err = Parse(p.name, text)
	if err != nil {
		return nil, err.Error()
	}
	if cfg.Etcd != nil {
		cfg.Etcd.source.Text = nil // files are compared by what they mean
	}
	return cfg, ""
}

func (p *prober) checkMapping(path string, t valueType, m jsonObject) {
	for _, name := range slices.Sorted(maps.Keys(m)) {
		path, key, value := path+"."+name, cmp.Or(t.entry, t.keys.find(name)), m[name]
		if t.entry == nil {
			p.checkAbsence(path, key, m)
		}
		p.checkKinds(path, key.Type, m, name)
		m[name] = value

		items, isList := value.([]any)
		if !isList {
			items = []any{value}
		}
		for _, item := range items {
			if inner, ok := item.(jsonObject); ok {
				p.checkMapping(path, key.Type, inner)
			}
		}
	}
}

// checkAbsence checks whether a key is required, and its default. It changes m.
func (p *prober) checkAbsence(path string, key *Key, m jsonObject) {
	delete(m, key.Name)
	cfg, errs := p.parse()
	schemaErr := p.validator.Validate(p.file)
	// A file for `fwd push` has no dataplane, so the schema asks for little at the top.
	if strings.Contains(errs, " has no "+key.Name+";") && !strings.Contains(errs, "the file has no") && schemaErr == nil {
		p.Errorf("%s: only the decoder requires it", path)
	} else if errs == "" && schemaErr != nil {
		p.Errorf("%s: only the schema requires it", path)
	}
	if key.Default == nil {
		return
	}
	m[key.Name] = key.Default
	if explicit, explicitErrs := p.parse(); explicitErrs != errs || !reflect.DeepEqual(explicit, cfg) {
		p.Errorf("%s: the declared default %v is not the decoder's. %s", path, key.Default, explicitErrs)
	}
}

// checkKinds checks whether a key takes a list and a mapping. It changes m.
func (p *prober) checkKinds(path string, t valueType, m jsonObject, name string) {
	m[name] = []any{}
	if _, errs := p.parse(); strings.Contains(errs, " is a list; write") == t.list {
		p.Errorf("%s: declared to take a list: %t, but [] gives %q", path, t.list, errs)
	}
	m[name] = jsonObject{}
	isMapping := t.keys != nil || t.entry != nil
	if _, errs := p.parse(); strings.Contains(errs, " is a mapping; write") == isMapping {
		p.Errorf("%s: declared to take a mapping: %t, but {} gives %q", path, isMapping, errs)
	}
}
