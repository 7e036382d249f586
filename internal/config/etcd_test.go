package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const (
	ownKeys    = "dataplane: {interfaces: [eth0], timeouts: {established: 7m}}\n"
	etcdOnly   = "etcd: {endpoints: https://10.0.0.5:2379}\n"
	sharedKeys = "pools: {web: {backends: [10.0.0.11]}}\nservices: {web: {listen: 192.0.2.10:80, mode: dsr, pool: web}}\n"
)

func TestEtcdSettings(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "secret"), []byte("\uFEFFtwo words\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg, err := Parse(filepath.Join(dir, "fwd.yaml"), []byte(`etcd: {endpoints: ["https://[2001:db8::5]:2379/", "HTTPS://etcd.example:1"],
  prefix: /a/b/, node: lb1, user: fwd, password_file: secret}`))
	if err != nil {
		t.Fatal(err)
	}
	e := cfg.Etcd
	assertEqual(t, append(e.Endpoints, e.Prefix, e.Node, e.User, string(e.Password), e.source.Dir),
		[]string{"[2001:db8::5]:2379", "etcd.example:1", "/a/b", "lb1", "fwd", "two words", dir})
	assertEqual(t, e.TLS, true)
	assertEqual(t, RestartKeys(mustParse(t, ownKeys+sharedKeys), mustParse(t, ownKeys+etcdOnly)), []string{"etcd"})
}

func TestEtcdErrors(t *testing.T) {
	const valid = "endpoints: https://a:1, "
	for section, want := range map[string]string{
		"prefix: /a":                              "etcd has no endpoints",
		"endpoints: 10.0.0.5:2379":                "not the URL",
		"endpoints: https://a:1/v3":               "not the URL",
		"endpoints: https://a":                    "no port",
		"endpoints: https://u:s3cret@a:1":         "holds credentials",
		"endpoints: [https://a:1, http://b:1]":    "mixes",
		"endpoints: [https://a:1, https://a:1/]":  "listed twice",
		"endpoints: http://a:1, password: s3cret": "needs TLS",
		valid + "prefix: /":                       "not a prefix",
		valid + "node: a/b":                       "not a name",
		valid + "user: u":                         "no password_file",
		valid + "password: s3cret":                "without user",
	} {
		errs := mustFail(t, "etcd: {"+section+"}")
		if text := errs.Error(); len(errs) != 1 || !strings.Contains(text, want) || strings.Contains(text, "s3cret") {
			t.Errorf("%s: want %q, got %s", section, want, text)
		}
	}
}

func TestJoinedFilesEqualOneFile(t *testing.T) {
	own := ownKeys + "fleet: {listen: 10.0.0.2, peers: 10.0.0.3, key: " + strings.Repeat("ab", fleetKeyLength) + "}\n"
	earlier, err := mustParse(t, own+etcdOnly).Join("earlier", []byte(strings.ReplaceAll(sharedKeys, "web", "old")))
	if err != nil {
		t.Fatal(err)
	}
	joined, err := earlier.Join("shared", []byte(sharedKeys))
	if err != nil {
		t.Fatal(err)
	}
	joined.Etcd = nil
	assertEqual(t, withoutPositions(joined), withoutPositions(mustParse(t, own+sharedKeys)))
	assertEqual(t, earlier.Fleet.Digest == joined.Fleet.Digest, false)
	assertEqual(t, earlier.Pools[0].Name, "old")
}

func TestKeysOnTheWrongSide(t *testing.T) {
	errs := mustFail(t, etcdOnly+sharedKeys)
	if len(errs) != 2 || errs[1].At.Line != 3 || !strings.HasPrefix(errs[1].Message, "services comes from etcd") {
		t.Error(errs)
	}
	for _, key := range nodeKeys {
		_, err := mustParse(t, etcdOnly).Join("shared", []byte(sharedKeys+key+": x\n"))
		if err == nil || !strings.Contains(err.Error(), "shared:3: "+key+" is each node's own") {
			t.Errorf("%s: %v", key, err)
		}
	}
}

func TestSNATIsCheckedOnlyAgainstADataplane(t *testing.T) {
	fullNAT := []byte(strings.Replace(sharedKeys, "dsr", "fullnat", 1))
	if _, err := mustParse(t, etcdOnly).Join("shared", fullNAT); err != nil {
		t.Error(err)
	}
	if _, err := mustParse(t, ownKeys+etcdOnly).Join("shared", fullNAT); err == nil || !strings.Contains(err.Error(), "shared:2: fullnat") {
		t.Error(err)
	}
}

func TestEtcdManualSamplesJoin(t *testing.T) {
	samples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(readText(t, "../../docs/etcd.md"), -1)
	if _, err := mustParse(t, samples[0][1]).Join("sample", []byte(samples[1][1])); err != nil {
		t.Error(err)
	}
}

func TestAccessRulesAreShared(t *testing.T) {
	const rule = "deny: 203.0.113.0/24\n"
	if errs := mustFail(t, etcdOnly+rule); !strings.HasPrefix(errs[0].Message, "deny comes from etcd") {
		t.Error(errs)
	}
	cfg := mustParse(t, ownKeys+etcdOnly)
	for _, text := range []string{sharedKeys + rule, sharedKeys} {
		var err error
		cfg, err = cfg.Join("shared", []byte(text))
		must(t, err)
		assertEqual(t, cfg.Access.Global != nil, text != sharedKeys)
	}
}

func TestEtcdRereadsItsPassword(t *testing.T) {
	dir := t.TempDir()
	write := func(password string) {
		if err := os.WriteFile(filepath.Join(dir, "secret"), []byte(password), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	parse := func(before string) *Etcd {
		cfg, err := Parse(filepath.Join(dir, "fwd.yaml"), []byte(before+"etcd: {endpoints: https://a:1, user: fwd, password_file: secret}"))
		if err != nil {
			t.Fatal(err)
		}
		return cfg.Etcd
	}
	write("old")
	e := parse("")
	assertEqual(t, e.Equal(parse(ownKeys)), true)
	write("new\n")
	if renewed, err := e.Reread(); err != nil || string(renewed.Password) != "new" || renewed.Equal(e) {
		t.Errorf("%+v, %v", renewed, err)
	}
	write("")
	if _, err := e.Reread(); err == nil {
		t.Error("an empty password is taken")
	}
}
