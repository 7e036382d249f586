package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestDefaultAndUncheckedPorts(t *testing.T) {
	for _, c := range []struct{ backend, health, tcp, udp, want string }{
		{"10.0.0.1", "{}", "443 80", "", "80 false [443]"},
		{"10.0.0.1", "{port: [80, 443]}", "443 80", "", "80 false []"},
		{"10.0.0.1", "{port: 8008}", "80", "80", "80 false [80]"},
		{"10.0.0.1", "{}", "80", "53", "53 false [80]"},
		{"10.0.0.1", "{}", "1000-1099 2121", "", "2121 false [1000-1099]"},
		{"10.0.0.1", "{}", "1000-1099", "5060", "1000 true [1000-1099 5060]"},
		{"10.0.0.1", "{type: udp, send: x}", "2000", "1000-1099 5060", "5060 false [1000-1099 2000]"},
		{"10.0.0.1", "{type: path}", "21 990 1000-1099", "", "21 false [1000-1099]"},
		{"10.0.0.1:8080", "{}", "80 1000-1099", "", "80 false []"},
		{"10.0.0.1:8080", "{port: 81}", "80", "", "80 false [8080]"},
	} {
		file := fmt.Sprintf("dataplane: {interfaces: [eth0]}\npools:\n  web: {backends: [%q], health: %s}\nservices:\n", c.backend, c.health)
		for protocol, list := range map[string]string{"tcp": c.tcp, "udp": c.udp} {
			for ports := range strings.FieldsSeq(list) {
				file += fmt.Sprintf("  %s%s: {listen: \"192.0.2.10:%[2]s\", protocol: %[1]s, mode: nat, pool: web}\n", protocol, ports)
			}
		}
		h := mustParse(t, file).Pools[0].Health
		if got := fmt.Sprint(h.ServicePort, h.ServicePortInRange, h.Unchecked); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestErrorsInPortsRepliesAndClientCertificates(t *testing.T) {
	for health, want := range map[string]string{
		"{port: []}":                     "list at least one port",
		"{port: [80, 80]}":               "listed twice",
		"{port: [80, 0]}":                "from 1 to 65535",
		"{send: a, expect_reply: false}": "expect_reply has no effect",
		"{type: udp, send: a, expect: b, expect_reply: false}": "expect has no effect with expect_reply: false",
		"{type: udp, expect_reply: false}":                     "does the server no harm",
		"{type: path, expect_reply: false}":                    "unless a UDP service",
		"{type: http, cert_file: a, key_file: b}":              "cert_file has no effect",
		"{type: https, cert_file: config.go}":                  "has no key_file",
	} {
		if _, err := Parse("fwd.yaml", []byte(withPool("health: "+health))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", health, err, want)
		}
	}
}
