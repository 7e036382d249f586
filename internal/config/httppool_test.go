package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestACommandSetsTheRateOfAListedBackend(t *testing.T) {
	edited, err := mustParse(t, withHTTP("")).WithEdits([]Edit{{Pool: "app", Backend: "127.0.0.1:8081", Keys: map[string]string{"max_requests_per_second": "7"}}})
	if err != nil {
		t.Fatal(err)
	}
	assertEqual(t, edited.Pools[0].Backends[0].MaxRequestsPerSecond, 7)
}

func TestErrorsOfMirrorsHashesRatesAndFolders(t *testing.T) {
	mirrored := func(shadow string) string {
		return httpFile("http: {mirror: {pool: shadow}}\n  shadow: {"+shadow+"}", "pool: app")
	}
	empty, keyless := t.TempDir(), t.TempDir()
	if err := os.WriteFile(filepath.Join(keyless, "a.pem"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	assertEqual(t, mustParse(t, mirrored("backends: [10.0.0.2], health: {}")).Pools[1].Health.ServicePort, 80)
	assertErrors(t, []errorCase{
		{withHTTP("mirror: {share: 5%}"), 4, "has no pool"},
		{withHTTP("mirror: {pool: ap}"), 4, `did you mean "app"`},
		{withHTTP("mirror: {pool: app}"), 4, "serves clients"},
		{mirrored("backends: [127.0.0.1:80]"), 5, "go round for ever"},
		{strings.Replace(withHTTP(""), "pools:", "pools:\n  x: {backends: [10.0.0.1], http: {mirror: {pool: x}}}", 1), 2, "has a mirror itself"},
		{withHTTP("sticky: {app_cookie: SID}"), 4, "has no secret_file"},
		{withHTTP("sticky: {hash: path, header: X}"), 4, "both set"},
		{withHTTP("sticky: {hash: path, ttl: 1h}"), 4, "no effect with hash"},
		{withHTTP("sticky: {hash: path, max_load: 99%}"), 4, "100"},
		{withBackends("{address: 10.0.0.1, max_requests_per_second: 5}"), 5, "sees no requests"},
		{withKey("tls: {certificates_dir: " + empty + "}"), 9, "holds no certificate"},
		{withKey("tls: {certificates_dir: " + empty + "/x}"), 9, "no such file"},
		{withKey("tls: {certificates_dir: " + keyless + "}"), 9, `"a.pem" in certificates_dir`},
	})
}
