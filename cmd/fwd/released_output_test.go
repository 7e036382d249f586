package main

import (
	"bytes"
	"cmp"
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config/importer"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l7/proxy"
	"example.com/fwd/internal/ops/doctor"
	"example.com/fwd/internal/ops/etcd"
	"example.com/fwd/internal/ops/metrics"
	"example.com/fwd/internal/policy/acl"
)

// outputs are the types that routes, --json and the access log write.
var outputs = map[string]reflect.Type{
	"access_log":   reflect.TypeFor[proxy.LogEntry](),
	"backends":     reflect.TypeFor[[]admin.Backend](),
	"blocks":       reflect.TypeFor[[]acl.Block](),
	"check":        reflect.TypeFor[checkResult](),
	"cleanup":      reflect.TypeFor[cleanupResult](),
	"doctor":       reflect.TypeFor[doctor.Report](),
	"dry_run":      reflect.TypeFor[admin.ConfigDiff](),
	"explain":      reflect.TypeFor[admin.Explanation](),
	"fleet_order":  reflect.TypeFor[[]admin.Outcome](),
	"fleet_list":   reflect.TypeFor[etcd.Listing](),
	"flows":        reflect.TypeFor[admin.Batch[admin.Flow]](),
	"history":      reflect.TypeFor[[]admin.Revision](),
	"import":       reflect.TypeFor[importer.Result](),
	"push":         reflect.TypeFor[etcd.Outcome](),
	"push_dry_run": reflect.TypeFor[pushDryRunResult](),
	"reload":       reflect.TypeFor[admin.ReloadResult](),
	"rollback":     reflect.TypeFor[admin.RollbackResult](),
	"status":       reflect.TypeFor[admin.Status](),
	"stop":         reflect.TypeFor[admin.StopResult](),
	"trace":        reflect.TypeFor[admin.Batch[admin.TraceEntry]](),
	"upgrade":      reflect.TypeFor[admin.UpgradeResult](),
	"version":      reflect.TypeFor[buildInfo](),
}

func jsonNames(*testing.T) (names []string) {
	for name, output := range outputs {
		names = append(names, jsonFields(name, output)...)
	}
	return names
}

func jsonFields(path string, t reflect.Type) (names []string) {
	switch kind := t.Kind(); {
	case kind == reflect.String || t == reflect.TypeFor[[]byte]() || t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return []string{path + " string"}
	case kind == reflect.Bool:
		return []string{path + " boolean"}
	case kind == reflect.Pointer:
		return jsonFields(path, t.Elem())
	case kind == reflect.Slice || kind == reflect.Array:
		return jsonFields(path+"[]", t.Elem())
	case kind == reflect.Map:
		return jsonFields(path+".*", t.Elem())
	case kind == reflect.Float64:
		return []string{path + " number"}
	case kind != reflect.Struct:
		return []string{path + " integer"}
	}
	for field := range t.Fields() {
		switch name, _, _ := strings.Cut(field.Tag.Get("json"), ","); {
		case field.Anonymous && name == "":
			names = append(names, jsonFields(path, field.Type)...)
		case field.IsExported() && name != "-":
			names = append(names, jsonFields(path+"."+cmp.Or(name, field.Name), field.Type)...)
		}
	}
	return names
}

// filler is the value of every string field. A label with another value is fixed in the code,
// and so is part of the released name.
const filler = "established"

// fill sets every pointer, slice and map in v to hold one element, so that every metric
// appears.
func fill(v reflect.Value) {
	switch kind := v.Kind(); {
	case !v.CanSet():
	case kind == reflect.String:
		v.SetString(filler)
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem())
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case kind == reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(reflect.ValueOf(filler), reflect.Zero(v.Type().Elem()))
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			fill(field)
		}
	}
}

func metricNames(t *testing.T) (names []string) {
	var (
		status admin.Status
		text   bytes.Buffer
	)
	fill(reflect.ValueOf(&status).Elem())
	check(t, metrics.New(l4.CounterNames()).Write(&text, &status))
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(&text)
	check(t, err)
	for name, family := range families {
		for _, series := range family.GetMetric() {
			var labels []string
			for _, label := range series.GetLabel() {
				if value := label.GetValue(); value == filler || slices.Contains([]string{"worker", "cpu", "peer", "asn"}, label.GetName()) {
					labels = append(labels, label.GetName())
				} else {
					labels = append(labels, label.GetName()+"="+value)
				}
			}
			slices.Sort(labels)
			if strings.HasPrefix(name, "fwd_") {
				names = append(names, fmt.Sprintf("%s{%s} %s", name, strings.Join(labels, ","), strings.ToLower(family.GetType().String())))
			}
		}
	}
	return names
}
