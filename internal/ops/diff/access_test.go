package diff

import (
	"fmt"
	"reflect"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/acl"
)

func TestListsDifferByTheirPrefixes(t *testing.T) {
	list := func(file, text string) []*acl.List {
		l, _, lineErr := acl.ReadListFile(file, text)
		if lineErr != nil {
			t.Fatal(lineErr)
		}
		return []*acl.List{l}
	}
	var many string
	for i := range maxPrefixes + 2 {
		many += fmt.Sprintf("203.0.113.%d\n", i)
	}
	before := acl.Config{Global: &acl.Rules{Deny: list("old", "10.0.0.0/8\n192.0.2.0/24")}}
	after := acl.Config{
		Global:   &acl.Rules{Deny: list("new", "# moved\n10.0.0.0/8")},
		Services: map[string]acl.Service{"web": {Rules: &acl.Rules{Allow: list("new", many), DenyUnlisted: true}, Limits: acl.Limits{Packets: acl.Limit{Total: acl.Rate{Every: 1, Burst: 1}}}}},
	}
	want := []admin.Change{{Kind: admin.Removed, Key: "deny[192.0.2.0/24]"}}
	for i := range maxPrefixes {
		want = append(want, admin.Change{Kind: admin.Added, Key: fmt.Sprintf("services.web.allow[203.0.113.%d/32]", i)})
	}
	want = append(want,
		admin.Change{Kind: admin.Added, Key: "services.web.allow[2 more]"},
		admin.Change{Kind: admin.Changed, Key: "services.web.unlisted", Before: "allow", After: "deny"},
		admin.Change{Kind: admin.Added, Key: "services.web.rate_limits.packets"})

	var d differ
	d.compare("access", reflect.ValueOf(before), reflect.ValueOf(after))
	if diff := cmp.Diff(want, d.changes); diff != "" {
		t.Error(diff)
	}
}
