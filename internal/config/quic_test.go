package config

import (
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/wire/quiclb"
)

const (
	draftKey   = "8f95f09245765f80256934e50c66207f"
	twoServers = "{address: 10.0.0.11, server_id: ED793A}, {address: 10.0.0.12, server_id: 000010}"
)

// withQUIC has the backends on line 5 and the configs on line 11.
func withQUIC(backends, configs string) string {
	return withBackends(backends) + "    quic: " + configs + "\n    protocol: udp\n"
}

func TestQUICDecodesThePublishedID(t *testing.T) {
	file := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(file, []byte("\uFEFF"+draftKey+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	cid, _ := hex.DecodeString("0720b1d07b359d3c")
	for _, configs := range []string{
		"{nonce_length: 4, key: " + draftKey + "}",
		"[{config_id: 6, nonce_length: 16}, {nonce_length: 4, key_file: " + file + "}]",
	} {
		cfg := mustParse(t, withQUIC(twoServers+", {address: 2001:db8::11, server_id: 0xed793a}", configs))
		backends := cfg.Pools[0].Backends
		id, _ := cfg.Services[0].QUIC.Decode(cid, new(quiclb.Scratch))
		assertEqual(t, [3]string{id.String(), backends[0].ServerID.String(), backends[1].ServerID.String()}, [3]string{"ed793a", "ed793a", "000010"})
	}
}

func TestQUICErrors(t *testing.T) {
	const plain = "{nonce_length: 4}"
	configs := func(text string) string { return withQUIC(twoServers, text) }
	third := func(backend string) string { return withQUIC(twoServers+", "+backend, plain) }
	assertErrors(t, []errorCase{
		{withService("quic: " + plain), 11, "unless the protocol is udp"},
		{withBackends(twoServers), 5, "server_id has no effect"},
		{configs("[]"), 11, "quic is empty"},
		{configs("true"), 11, "write a mapping"},
		{configs("{}"), 11, "has no nonce_length"},
		{configs("{nonce_length: 3}"), 11, "from 4 to 18"},
		{configs("{nonce_length: 17}"), 11, "use at most 16"},
		{configs("{nonce_length: 4, config_id: 7}"), 11, "from 0 to 6"},
		{configs("[" + plain + ", " + plain + "]"), 11, "config_id 0 is already used"},
		{configs("{nonce_length: 4, key: abcd}"), 11, "32 hexadecimal digits"},
		{configs(`{nonce_length: 4, key: ""}`), 11, "key is empty"},
		{configs("{nonce_length: 4, key: a, key_file: b}"), 11, "both set"},
		{configs("{nonce_length: 4, key_file: missing}"), 11, "no such file"},
		{configs("{nonce_length: 4, key_file: config.go}"), 11, "32 hexadecimal digits"},
		{third("10.0.0.13"), 5, "has no server_id"},
		{third("{address: a.test, server_id: 000003}"), 5, "is a DNS name"},
		{third("{address: 10.0.0.13, server_id: 3}"), 5, "is not a server ID"},
		{third("{address: 10.0.0.13, server_id: " + draftKey + "}"), 5, "1 to 15 bytes"},
		{third("{address: 10.0.0.13, server_id: 03}"), 5, "one length"},
		{third("{address: 10.0.0.13, server_id: ed793a}"), 5, "already used on line 5"},
	})
}

func TestAMistypedKeyIsNotRepeated(t *testing.T) {
	if errs := mustFail(t, withQUIC(twoServers, "{nonce_length: 4, key: "+draftKey+"x}")); strings.Contains(errs.Error(), draftKey[:8]) {
		t.Error(errs)
	}
}
