package diff

import (
	"fmt"
	"strings"
	"testing"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl/acltest"
)

func TestListsAreCountedAndReviewed(t *testing.T) {
	const covers = "covers this node's own network: "
	database := acltest.Countries(t, map[string]string{"11.0.0.0/8": "DE", "13.0.0.0/8": "DE", "15.0.0.0/8": "FR"})
	for _, c := range []struct{ list, top, service, want string }{
		{"11.0.0.1-11.0.0.3", "deny_file: LIST", "deny_file: LIST", "[{deny_file LIST 2 []}]"},
		{"10.0.0.0/8", "deny: 10.1.0.0/16", "allow_file: LIST", "[{allow_file LIST 1 []}]"},
		{"", "geoip_file: " + database, "deny_countries: DE", "[{geoip_file " + database + " 2 []}]"},
		{"", "deny_file: /dev/null", "", "[{deny_file /dev/null 0 []}]"},
		{"", "", "deny_file: LIST", "0 [is empty"},
		{"11.0.0.1\n192.0.2.0/24", "deny_file: LIST", "", covers + "192.0.2.0/24, on line 2, holds 192.0.2.10 (service web)"},
		{"10.0.0.0/8", "", "deny_file: LIST", covers + "10.0.0.0/8, on line 1, holds 10.1.0.200 (an SNAT address)"},
		{"10.0.0.0/8", "", "deny_file: LIST, allow: 10.1.0.0/16, unlisted: allow", "holds 10.2.0.1 (a backend of pool web)"},
		{"10.0.0.0/8", "", "deny_file: LIST, allow: 10.0.0.0/14, unlisted: allow", "1 []"},
		{"10.0.0.0/8", "deny_file: LIST", "allow: 10.0.0.0/14", covers}, // a service cannot lift a global denial
		{"192.0.2.10\n10.1.0.200\n10.2.0.1\n10.2.0.2", "deny_file: LIST", "", "covers still more"},
	} {
		path := acltest.File(t, c.list)
		cfg, err := config.Parse("fwd.yaml", []byte(strings.ReplaceAll(c.top+`
services: {web: {listen: "192.0.2.10:80", mode: fullnat, pool: web, `+c.service+`}}
pools: {web: {backends: [10.2.0.1, 10.2.0.2]}}
dataplane: {interfaces: [absent0], snat: [10.1.0.200]}`, "LIST", path)))
		if err != nil {
			t.Fatal(err)
		}
		if got := strings.ReplaceAll(fmt.Sprint(Lists(nil, cfg)), path, "LIST"); !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
