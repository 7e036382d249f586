package diff

import (
	"cmp"
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
)

// differ walks two configurations by reflection, so that no new key can be forgotten.
// It compares decoded values, so writing out a default is no change.
type differ struct {
	changes []admin.Change
	fields  map[reflect.Type][]field
}

// field is a struct field that is compared, with its key in the file.
type field struct {
	index  int
	key    string // empty: the field adds no level to the path
	hidden bool   // its values are not shown
}

var wordStart = regexp.MustCompile(`([a-z0-9])([A-Z])|([A-Z])([A-Z][a-z])`)

// fieldsOf returns the fields of a struct of the configuration. A field's key is its
// name in snake case, unless a tag says otherwise:
//
//	diff:"ca_file"  the key has this name
//	diff:"-"        skip the field: it follows from others, or names its owner
//	diff:",inline"  its fields are keys of the enclosing mapping
//	diff:",hide"    show no values: they are secret, or not in the file's terms
func (d *differ) fieldsOf(t reflect.Type) []field {
	fields, cached := d.fields[t]
	if cached {
		return fields
	}
	for f := range t.Fields() {
		key, option, _ := strings.Cut(f.Tag.Get("diff"), ",")
		if !f.IsExported() || f.Type == reflect.TypeFor[config.Position]() || key == "-" {
			continue
		}
		if key == "" && option != "inline" && !f.Anonymous {
			key = strings.ToLower(wordStart.ReplaceAllString(f.Name, "$1${3}_$2$4"))
		}
		fields = append(fields, field{f.Index[0], key, option == "hide"})
	}
	d.fields[t] = fields
	return fields
}

func (d *differ) add(kind, key, before, after string) {
	d.changes = append(d.changes, admin.Change{Kind: kind, Key: key, Before: before, After: after})
}

func (d *differ) compare(key string, a, b reflect.Value) {
	switch was := a.Interface().(type) {
	case acl.Config:
		d.compareAccess(was, b.Interface().(acl.Config))
		return
	case acl.Rate:
		d.compareRates(key, was, b.Interface().(acl.Rate))
		return
	}
	if reflect.DeepEqual(a.Interface(), b.Interface()) {
		return
	}
	before, plain := format(a)
	after, _ := format(b)
	switch {
	case plain:
		if before != after {
			d.add(admin.Changed, key, before, after)
		}
	case a.Type() == reflect.TypeFor[*config.ProxyService]() && (a.IsNil() || b.IsNil()): // already shown as a change of mode
	case a.Type() == reflect.TypeFor[config.Pair](): // a header may hold a credential
		d.add(admin.Changed, key, "", "")
	case a.Kind() == reflect.Pointer && a.IsNil():
		d.add(admin.Added, key, "", "")
	case a.Kind() == reflect.Pointer && b.IsNil():
		d.add(admin.Removed, key, "", "")
	case a.Kind() == reflect.Pointer:
		d.compare(key, a.Elem(), b.Elem())
	case a.Kind() == reflect.Slice && a.Type().Elem().Kind() == reflect.Struct:
		d.compareLists(key, a, b)
	case a.Kind() == reflect.Struct && a.Type().Field(0).IsExported():
		for _, f := range d.fieldsOf(a.Type()) {
			if was, is := a.Field(f.index), b.Field(f.index); !f.hidden {
				d.compare(join(key, f.key), was, is)
			} else if !reflect.DeepEqual(was.Interface(), is.Interface()) {
				d.add(admin.Changed, join(key, f.key), "", "")
			}
		}
	default:
		d.add(admin.Changed, key, "", "")
	}
}

func (d *differ) compareLists(key string, a, b reflect.Value) {
	before, after := map[string]reflect.Value{}, map[string]bool{}
	for i := range a.Len() {
		before[label(a, i)] = a.Index(i)
	}
	for i := range b.Len() {
		name := label(b, i)
		after[name] = true
		if was, existed := before[name]; existed {
			d.compare(key+name, was, b.Index(i))
		} else {
			d.add(admin.Added, key+name, "", "")
		}
	}
	for i := range a.Len() {
		if name := label(a, i); !after[name] {
			d.add(admin.Removed, key+name, "", "")
		}
	}
}

// label identifies an entry of a list: a pool, service or backend by its name, and
// anything else by its position.
func label(list reflect.Value, i int) string {
	switch entry := list.Index(i).Interface().(type) {
	case config.Pool:
		return "." + entry.Name
	case config.Service:
		return "." + entry.Name
	case config.Backend:
		switch {
		case entry.Host != "" && entry.Port != 0:
			return fmt.Sprintf("[%s:%d]", entry.Host, entry.Port)
		case entry.Port != 0:
			return fmt.Sprintf("[%s]", netip.AddrPortFrom(entry.Addr, entry.Port))
		}
		return "[" + cmp.Or(entry.Host, entry.Addr.String()) + "]"
	}
	return "[" + strconv.Itoa(i+1) + "]"
}

// format returns a value as text if it fits on a line. It never shows a []byte, which
// is how most secrets are stored.
func format(v reflect.Value) (text string, plain bool) {
	if stringer, ok := v.Interface().(fmt.Stringer); ok {
		if v.Kind() == reflect.Pointer && v.IsNil() {
			return "none", true
		}
		return printable(stringer.String()), true
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Struct, reflect.Map, reflect.Array:
		return "", false
	case reflect.Slice:
		element := v.Type().Elem()
		if _, plain := format(reflect.Zero(element)); !plain || element == reflect.TypeFor[byte]() {
			return "", false
		}
		entries := make([]string, v.Len())
		for i := range entries {
			entries[i], _ = format(v.Index(i))
		}
		return "[" + strings.Join(entries, ", ") + "]", true
	}
	return printable(fmt.Sprint(v.Interface())), true
}

func printable(text string) string {
	if quoted := strconv.Quote(text); text == "" || len(quoted) != len(text)+2 {
		return quoted
	}
	return text
}

func join(key, child string) string {
	if key == "" || child == "" {
		return key + child
	}
	return key + "." + child
}
