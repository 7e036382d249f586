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

// differ walks two configurations by reflection, so that no new key can be
// forgotten. They have their defaults filled in: another spelling is no change.
type differ struct {
	changes []admin.Change
	fields  map[reflect.Type][]field
}

// derived are the fields that follow from others, or name their owner.
var derived = map[string]bool{
	"Pool.Name": true, "Pool.Tunnels": true, "Service.Name": true, "Health.ServicePort": true,
	"Backend.Name": true, "Backend.Addr": true, "Backend.Host": true, "Backend.Port": true, "Fleet.Digest": true,
	"RequestLimit.MaxSources": true,
}

// irregular are the keys that are not their fields' names in snake case. Here
// and in unshown, a field may stand with its type. An empty key adds no level.
var irregular = map[string]string{
	"CPUs": "cpus", "IPv4Prefix": "ipv4_prefix", "IPv6Prefix": "ipv6_prefix",
	"CA": "ca_file", "ClientCA": "client_ca_file", "Cert": "cert_file", "ClientTLS.Key": "key_file", "Etcd.Key": "key_file",
	"Etcd.TLS": "endpoints", "Fleet.Keys": "key", "RestartTime": "graceful_restart", "NextHop4": "next_hop", "NextHop6": "next_hop",

	"Service.HTTP": "", "ProxyFrom": "accept_proxy_protocol", "ClientCertOptional": "client_auth",
	"Limits": "", "HeaderSize": "max_header_size", "BodySize": "max_body_size", "Connections": "max_connections", "Streams": "max_streams",
	"RequestLimit": "rate_limits", "PerSource": "requests_per_source", "Route.Pools": "pool",
	"Match.Hosts": "host", "Pattern": "regex", "Methods": "method", "Sources": "source",

	"Upstream": "", "HTTP2": "protocol", "Hedge.Delay": "", "Secrets": "secret_file",
	"OnError": "when", "OnTimeout": "when", "OnStatus": "when", "BudgetPercent": "budget",
}

// unshown are the fields whose values are secret, or not in the file's terms.
var unshown = map[string]bool{
	"Password": true, "Communities": true, "ExpectStatus": true, "Route.Pools": true, "Etcd.TLS": true,
	"MinVersion": true, "ClientCertOptional": true, "HTTP2": true, "OnError": true, "OnTimeout": true, "OnStatus": true,
}

var wordStart = regexp.MustCompile(`([a-z0-9])([A-Z])|([A-Z])([A-Z][a-z])`)

type field struct {
	index   int
	key     string
	unshown bool
}

func (d *differ) fieldsOf(t reflect.Type) []field {
	fields, known := d.fields[t]
	for i := 0; !known && i < t.NumField(); i++ {
		f := t.Field(i)
		if !f.IsExported() || f.Type == reflect.TypeFor[config.Position]() || derived[t.Name()+"."+f.Name] {
			continue
		}
		qualified := t.Name() + "." + f.Name
		key, odd := irregular[qualified]
		if !odd {
			key, odd = irregular[f.Name]
		}
		if !odd && !f.Anonymous {
			key = strings.ToLower(wordStart.ReplaceAllString(f.Name, "$1${3}_$2$4"))
		}
		fields = append(fields, field{i, key, unshown[qualified] || unshown[f.Name]})
	}
	d.fields[t] = fields
	return fields
}

func (d *differ) note(kind, key, before, after string) {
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
	before, plain := show(a)
	after, _ := show(b)
	switch {
	case plain:
		if before != after {
			d.note(admin.Changed, key, before, after)
		}
	case a.Type() == reflect.TypeFor[*config.HTTPService]() && (a.IsNil() || b.IsNil()): // the change of mode says it
	case a.Type() == reflect.TypeFor[config.Pair](): // a header may hold a credential
		d.note(admin.Changed, key, "", "")
	case a.Kind() == reflect.Pointer && a.IsNil():
		d.note(admin.Added, key, "", "")
	case a.Kind() == reflect.Pointer && b.IsNil():
		d.note(admin.Removed, key, "", "")
	case a.Kind() == reflect.Pointer:
		d.compare(key, a.Elem(), b.Elem())
	case a.Kind() == reflect.Slice && a.Type().Elem().Kind() == reflect.Struct:
		d.compareLists(key, a, b)
	case a.Kind() == reflect.Struct && a.Type().Field(0).IsExported():
		for _, f := range d.fieldsOf(a.Type()) {
			if was, is := a.Field(f.index), b.Field(f.index); !f.unshown {
				d.compare(join(key, f.key), was, is)
			} else if !reflect.DeepEqual(was.Interface(), is.Interface()) {
				d.note(admin.Changed, join(key, f.key), "", "")
			}
		}
	default:
		d.note(admin.Changed, key, "", "")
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
			d.note(admin.Added, key+name, "", "")
		}
	}
	for i := range a.Len() {
		if name := label(a, i); !after[name] {
			d.note(admin.Removed, key+name, "", "")
		}
	}
}

// label identifies an entry of a list: by its place only if order matters.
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

// show returns a value as text, if it is of a kind that fits a line and is no
// secret. Secrets are bytes.
func show(v reflect.Value) (text string, plain bool) {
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
		if _, plain := show(reflect.Zero(element)); !plain || element == reflect.TypeFor[byte]() {
			return "", false
		}
		entries := make([]string, v.Len())
		for i := range entries {
			entries[i], _ = show(v.Index(i))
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
