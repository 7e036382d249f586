package diff

import (
	"reflect"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
)

func TestEveryFieldIsNamedByAKeyOfTheFile(t *testing.T) {
	keys := config.Keys()
	d := differ{fields: map[reflect.Type][]field{}}
	var walk func(key string, of reflect.Type)
	walk = func(key string, of reflect.Type) {
		for of.Kind() == reflect.Pointer || of.Kind() == reflect.Slice {
			of = of.Elem()
		}
		if key == "pools" || key == "services" {
			key += ".*"
		}
		if _, plain := format(reflect.Zero(of)); plain || of == reflect.TypeFor[config.Pair]() || of == reflect.TypeFor[acl.Rate]() {
			return
		}
		for _, f := range d.fieldsOf(of) {
			switch below, field := join(key, f.key), of.Field(f.index); {
			case field.Type == reflect.TypeFor[acl.Config](): // compareAccess names its own
			case keys[below] == nil:
				t.Errorf("%s.%s would be shown as %s, which is no key; give the field a diff tag", of.Name(), field.Name, below)
			case !f.hidden:
				walk(below, field.Type)
			}
		}
	}
	walk("", reflect.TypeFor[config.Config]())
}

func TestABGPPasswordIsNotShown(t *testing.T) {
	file := base + "bgp: {asn: 65001, peers: {address: 10.0.0.9, asn: 65000, password: first}}\n" +
		"fleet: {listen: 10.0.0.8, peers: 10.0.0.7, key: " + strings.Repeat("5a", 32) + "}"
	want := []admin.Change{
		{Kind: admin.Changed, Key: "bgp.peers[1].password"},
		{Kind: admin.Changed, Key: "services.web.mode", Before: "nat", After: "dsr"},
		{Kind: admin.Changed, Key: "services.web.syn_proxy", Before: "auto", After: `""`},
		{Kind: "changed", Key: "services.web.tracking", Before: `""`, After: "always"},
	}
	if diff := cmp.Diff(want, edited(t, file, "first", "second", "mode: nat", "mode: dsr").Changes); diff != "" {
		t.Error(diff)
	}
}
