package config

import (
	"encoding/hex"
	"encoding/pem"
	"errors"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestNamedFilesMayBeSavedAsWindowsDoes(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	ca := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	file := withPool("health: {type: https, ca_file: ca}") + `fleet: {listen: 10.0.0.2, peers: 10.0.0.3, key_file: key}
bgp: {asn: 65001, peers: {address: 10.0.0.1, asn: 65000, password_file: password}}
`
	for _, enc := range []encoding.Encoding{unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)} {
		dir := t.TempDir()
		for name, text := range map[string]string{"ca": ca + byteOrderMark + ca, "key": fleetKey + "\n", "password": "open sesame\n"} {
			saved, err := enc.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
			must(t, errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(saved), 0o600)))
		}
		cfg, err := Parse(filepath.Join(dir, "fwd.yaml"), []byte(file))
		must(t, err)
		assertEqual(t, string(cfg.Pools[0].Health.CA), ca+ca)
		assertEqual(t, hex.EncodeToString(cfg.Fleet.Keys[0]), fleetKey)
		assertEqual(t, cfg.BGP.Peers[0].Password, "open sesame")
	}
}
