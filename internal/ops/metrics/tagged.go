package metrics

import (
	"reflect"
	"strings"
	"sync"
)

// taggedFields adds a series for each of a struct's own fields that has tags like these:
//
//	Retries uint64 `metric:"fwd_pool_http_retries_total" help:"Requests sent again."`
//
// A uint64 whose name ends in _total is a counter. An int, a float64 or a bool is a gauge.
// A nil pointer adds nothing.
func (s familySet) taggedFields(l labels, structPointer any) {
	value := reflect.ValueOf(structPointer).Elem()
	if !value.IsValid() {
		return
	}
	for _, tag := range tagsOf(value.Type()) {
		switch field := value.Field(tag.index); {
		case strings.HasSuffix(tag.name, "_total"):
			s.counter(tag.name, tag.help, l, field.Uint())
		case field.Kind() == reflect.Bool:
			s.boolGauge(tag.name, tag.help, l, field.Bool())
		case field.CanInt():
			s.gauge(tag.name, tag.help, l, float64(field.Int()))
		default:
			s.gauge(tag.name, tag.help, l, field.Float())
		}
	}
}

type fieldTag struct {
	index      int
	name, help string
}

// tagCache maps a type to its []fieldTag, so that a scrape does not parse the tags for each backend.
var tagCache sync.Map

func tagsOf(t reflect.Type) (tags []fieldTag) {
	if cached, ok := tagCache.Load(t); ok {
		return cached.([]fieldTag)
	}
	for i := range t.NumField() {
		if tag := t.Field(i).Tag; tag.Get("metric") != "" {
			tags = append(tags, fieldTag{i, tag.Get("metric"), tag.Get("help")})
		}
	}
	tagCache.Store(t, tags)
	return tags
}
