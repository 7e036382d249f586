package acl

import (
	"encoding/json"
	"net/netip"
	"testing"
)

func TestPortableRulesAdmitTheSameClients(t *testing.T) {
	fr, de, shared := Country{'F', 'R'}, Country{'D', 'E'}, lists(t, "10.0.4.0/24", "2001:db8::/32")
	geoIP := new(GeoIP)
	geoIP.networks.Insert(prefix("10.0.0.0/23"), fr)
	geoIP.networks.Insert(prefix("10.0.2.0/23"), de)
	config := Config{GeoIP: geoIP, Global: &Rules{DenyCountries: []Country{fr}, Allow: lists(t, "10.0.1.0/24")}, Services: map[string]Service{
		"closed":  {Rules: &Rules{Allow: shared, AllowCountries: []Country{de}, Deny: lists(t, "10.0.3.1"), DenyUnlisted: true}},
		"open":    {Rules: &Rules{Deny: shared}},
		"limited": {},
	}}
	data, err := json.Marshal(Portable(config))
	must(t, err)
	var received Portable
	must(t, json.Unmarshal(data, &received))
	here, there := NewManager(nil), NewManager(nil)
	here.Configure(config)
	there.Configure(Config(received))
	for _, service := range []string{"closed", "open", "limited", "unknown"} {
		for _, text := range []string{"10.0.0.1", "10.0.1.1", "10.0.2.1", "10.0.3.1", "10.0.4.1", "10.0.5.1", "2001:db8::1", "2001:db9::1"} {
			client := netip.MustParseAddr(text)
			if got, want := there.Policy().Gate(service).Check(client), here.Policy().Gate(service).Check(client); got != want {
				t.Errorf("%s at %s gets verdict %d, want %d", client, service, got, want)
			}
		}
	}
	for _, text := range []string{`{"global": {"deny": [0]}}`, `{"lists": ["BQoA"]}`, `{"lists": ["AA=="]}`, `{"countries": {"FR": "/w=="}}`} {
		if err := json.Unmarshal([]byte(text), &received); err == nil {
			t.Error("accepted", text)
		}
	}
}
