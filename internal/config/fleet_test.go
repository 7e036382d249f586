package config

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

var fleetKey = strings.Repeat("5a", fleetKeyLength)

// withFleet has the fleet on line 11.
func withFleet(keys string) string { return smallest + "fleet: {" + keys + "}\n" }

func inFleet(text string) string {
	return text + "fleet: {listen: 10.0.0.2, peers: 10.0.0.3, key: " + fleetKey + "}\n"
}

func TestFleetKeys(t *testing.T) {
	file := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(file, []byte(fleetKey+"\r\n"+strings.Repeat("00", fleetKeyLength)+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	first, usual := []byte(strings.Repeat("Z", fleetKeyLength)), mustParse(t, inFleet(smallest)).Fleet
	assertEqual(t, *usual, Fleet{netip.MustParseAddrPort("10.0.0.2:7946"), []string{"10.0.0.3:7946"}, [][]byte{first}, true, true, false, 30 * time.Second, usual.Digest})
	assertEqual(t, *mustParse(t, withFleet(`listen: "[2001:db8::2]:7000", peers: ["2001:db8::3", "lb.test:7001"], key_file: `+file+
		", share_flows: false, share_health: false, share_rate_limits: true, catch_up_timeout: 2s")).Fleet,
		Fleet{netip.MustParseAddrPort("[2001:db8::2]:7000"), []string{"[2001:db8::3]:7000", "lb.test:7001"}, [][]byte{first, make([]byte, fleetKeyLength)}, false, false, true, 2 * time.Second, usual.Digest})
}

func TestFleetErrors(t *testing.T) {
	const addresses = "listen: 10.0.0.2, peers: [10.0.0.3]"
	assertErrors(t, []errorCase{
		{withFleet(addresses), 11, "openssl rand -hex 32"},
		{withFleet(addresses + ", key: abcd"), 11, "64 hexadecimal digits"},
		{withFleet(addresses + ", key: a, key_file: b"), 11, "both set"},
		{withFleet(addresses + ", key_file: missing"), 11, "no such file"},
		{withFleet("peers: [10.0.0.3], key: " + fleetKey), 11, "has no listen"},
		{withFleet("listen: 0.0.0.0, peers: [10.0.0.3], key: " + fleetKey), 11, "no wildcard"},
		{withFleet("listen: 10.0.0.2, peers: [], key: " + fleetKey), 11, "peers is empty"},
		{withFleet(`listen: 10.0.0.2, peers: ["2001:db8::3"], key: ` + fleetKey), 11, "family"},
	})
	if errs := mustFail(t, withFleet(addresses+", key: "+fleetKey+"x")); strings.Contains(errs.Error(), fleetKey[:8]) {
		t.Error(errs)
	}
}

func TestTheDigestIsOfPoolsAndServices(t *testing.T) {
	usual := mustParse(t, inFleet(smallest))
	for text, same := range map[string]bool{
		withBackends("10.0.0.12, '10.0.0.11'"): true, withListen("[192.0.2.10:80]"): true, withDataplane("max_flows: 99"): true,
		withBackends("10.0.0.11"): false, withService("idle_timeout: 1m"): false,
	} {
		if (mustParse(t, inFleet(text)).Fleet.Digest == usual.Fleet.Digest) != same {
			t.Errorf("want the same digest: %t, for\n%s", same, text)
		}
	}
}

func TestOnlyThePeersOfAFleetReload(t *testing.T) {
	usual := mustParse(t, inFleet(smallest))
	assertEqual(t, RestartKeys(usual, mustParse(t, strings.Replace(inFleet(withBackends("10.0.0.11")), "10.0.0.3", "10.0.0.4", 1))), nil)
	assertEqual(t, RestartKeys(usual, mustParse(t, smallest)), []string{"fleet"})
	assertEqual(t, RestartKeys(usual, mustParse(t, strings.Replace(inFleet(smallest), "5a5a", "5a5b", 1))), []string{"fleet"})
}
