// Package acltest makes country databases for tests, with MaxMind's own writer.
package acltest

import (
	"bytes"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"
)

// In is a record that places a network in a country, under the given key.
func In(key, country string) mmdbtype.Map {
	return mmdbtype.Map{mmdbtype.String(key): mmdbtype.Map{"iso_code": mmdbtype.String(country)}}
}

// Database has a record for each prefix. They must not overlap.
func Database(t testing.TB, records map[string]mmdbtype.Map) []byte {
	t.Helper()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	tree, err := mmdbwriter.New(mmdbwriter.Options{DatabaseType: "Test-Country", IncludeReservedNetworks: true})
	check(err)
	for prefix, record := range records {
		_, network, err := net.ParseCIDR(prefix)
		check(err)
		check(tree.Insert(network, record))
	}
	var data bytes.Buffer
	_, err = tree.WriteTo(&data)
	check(err)
	return data.Bytes()
}

// Countries writes a database of each prefix's country, and returns its path.
func Countries(t testing.TB, countries map[string]string) string {
	t.Helper()
	records := map[string]mmdbtype.Map{}
	for prefix, country := range countries {
		records[prefix] = In("country", country)
	}
	return File(t, string(Database(t, records)))
}

// File writes a file that goes with the test, and returns its path.
func File(t testing.TB, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "list")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
