package importer

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"unicode"

	"github.com/google/go-cmp/cmp"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/pki"
)

// samples are the inputs in testdata. Each has its result beside it, with the notes as comments.
var samples = []string{"rules", "listing", "keepalived/keepalived.conf"}

func sample(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func runIn(dir, text string, marks ...string) (Result, error) {
	options := Options{Interfaces: []string{"eth0"}, Marks: Marks{}, ConfigID: "first"}
	for _, mark := range marks {
		if err := options.Marks.Set(mark); err != nil {
			return Result{}, err
		}
	}
	return Import(config.Source{File: "input", Dir: dir, Text: []byte(text)}, options)
}

// parsed imports text that must give a valid configuration, and notes that cannot control a terminal.
func parsed(t *testing.T, dir, text string) (*config.Config, string) {
	t.Helper()
	result, err := runIn(dir, text)
	if err != nil {
		t.Fatal(err)
	}
	return checkResult(t, result), fmt.Sprint(result.Notes)
}

func checkResult(t *testing.T, result Result) *config.Config {
	t.Helper()
	cfg, err := config.Parse("imported", []byte(result.Config))
	if err != nil {
		t.Fatalf("%v in:\n%s", err, result.Config)
	}
	if stray := regexp.MustCompile(`(?m)[^ -~\n]|^[^ dps].*`).FindString(result.Config); stray != "" {
		t.Errorf("%q in:\n%s", stray, result.Config)
	}
	expectPrintable(t, fmt.Sprint(result.Notes))
	return cfg
}

func expectPrintable(t *testing.T, text string) {
	t.Helper()
	if strings.ContainsFunc(text, func(c rune) bool { return !unicode.IsPrint(c) }) {
		t.Errorf("%q is not printable", text)
	}
}

func write(t *testing.T, path, text string, mode os.FileMode) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), mode); err != nil {
		t.Fatal(err)
	}
}

func TestEveryKindOfSetting(t *testing.T) {
	for _, name := range samples {
		plain := sample(t, name)
		wide := "\xff\xfe" + strings.Join(strings.Split(plain, ""), "\x00") + "\x00"
		lineEnd, marks := "\r\n", []string{"1=192.0.2.70:80", "1=192.0.2.70:5000-5010/udp"}
		if name == "rules" {
			lineEnd, marks = " # saved\r\n", nil
		}
		for _, text := range []string{plain, wide, "\ufeff" + strings.ReplaceAll(plain, "\n", lineEnd)} {
			result, err := runIn("testdata/keepalived", text, marks...)
			if err != nil {
				t.Fatal(err)
			}
			got := result.Config
			for _, note := range result.Notes {
				got += "# " + strings.ReplaceAll(note.String(), "testdata/keepalived/", "") + "\n"
			}
			if diff := cmp.Diff(sample(t, name+".yaml"), got); diff != "" {
				t.Errorf("%s: %s", name, diff)
			}
		}
	}
}

func TestOtherTextIsRefused(t *testing.T) {
	const service, listed, virtual = "-A -t 192.0.2.1:80\n", "TCP  192.0.2.1:80 rr\n", "virtual_server 192.0.2.1 80 {\n"
	dir := t.TempDir()
	write(t, filepath.Join(dir, "itself"), "include itself\n", 0o600)
	for text, want := range map[string]string{
		"":                            "give a keepalived.conf",
		"pools: {}":                   "input:1: this is in none of the formats",
		service:                       "no service that can be imported",
		"IP Virtual Server version 1": "no service that can be imported",
		"vrrp_instance a { }":         "no service that can be imported",
		service + "IP":                `input:2: "IP" is not an option`,
		"-A -t":                       "input:1: -t has no value",
		"-t 192.0.2.1:80":             "either -A or -a",
		service + service:             "input:2: line 1 has added",
		"-a -t 192.0.2.1:80 -r a":     "no earlier -A",
		service + "-a -t 192.0.2.1:80 -r 10.0.0.1 -w many": `input:2: -w needs a number, not "many"`,
		strings.Repeat("-A ", 400):                         "longer than 1024 bytes",

		listed + "  -> 10.0.0.1:80 Masq 1":       "input:2: \"-> 10.0.0.1:80 Masq 1\" is not a whole line",
		"Prot LocalAddress:Port Conns InPkts":    "no other option but --tun-info",
		"  -> 10.0.0.1:80 Masq 1 0 0\n" + listed: "input:1: ",

		virtual + "real_server 10.0.0.1 {\n}":    `input:1: the block of "virtual_server" is never closed`,
		virtual + "}\n}":                         "input:3: this } closes no block",
		virtual + "{":                            "input:2: this { follows no keyword",
		virtual + strings.Repeat("a {", 40):      "blocks are nested more than 32 deep",
		"include itself":                         "itself:1: includes, parameters and loops are nested",
		"include [":                              "is not a pattern of files",
		"include " + strings.Repeat("{a,b}", 40): "longer than the limit",
		virtual + "$A=$A $A\n$A":                 "input:3: ",
		virtual + "~SEQ(A, 1, 0, 9) a":           "is not a sequence",
		virtual + "~LST(A, weight 1) $A":         "a space within a value",
		virtual + "~SEQ(A, 4000000000)":          "longer than the limit",
		"virtual_server_group g { 2001:db8::/32 80 }\nvirtual_server group g { }": "more than 16384 addresses",
	} {
		if _, err := runIn(dir, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	for mark, want := range map[string]string{
		"7": "write it as", "7=192.0.2.1": "write it as", "7=192.0.2.1:0": "write it as", "7=192.0.2.1:9-8": "write it as", "7=192.0.2.1:9/sctp": "write it as",
		"0x10=[2001:db8::1]:80": "no service for firewall mark 16",
	} {
		if _, err := runIn(dir, service, mark); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", mark, err, want)
		}
	}
}

func checkedBy(checker string) string {
	return "virtual_server 192.0.2.1 80 {\nprotocol TCP\nreal_server 10.0.0.1 80 {\n" + checker + "\n}\n}\n"
}

func TestOutsideTextStaysText(t *testing.T) {
	for _, text := range []string{
		"a\nstate_dir: /x", "\"}\nadmin: {listen: ':1'}", "x # y: &a *a !!b '", "\x1b]0;title\a\r", "\u0085\u2028\u202e\ufeff", `\\%s%d\t`, "日本語", "\t<<: |",
	} {
		// Only a regex can spell out every byte.
		var escaped strings.Builder
		for _, c := range regexp.QuoteMeta(text) {
			if c < 0x80 {
				fmt.Fprintf(&escaped, `\x%02x`, c)
			} else {
				escaped.WriteRune(c)
			}
		}
		cfg, _ := parsed(t, "", checkedBy("HTTP_GET { url {\npath /\nregex \""+escaped.String()+"\"\n} }"))
		if body := cfg.Pools[0].Health.ExpectBody; body == nil || body.FindString(text) != text {
			t.Errorf("the regex for %q has become %q", text, body)
		}

		word := `"` + strings.NewReplacer("\n", "\v", "\r", "\f", `"`, `\"`).Replace(text) + `"`
		dir := filepath.Join(t.TempDir(), "[dir]"+strings.ReplaceAll(text, "/", ""))
		if err := os.Mkdir(dir, 0o700); err != nil {
			t.Fatal(err)
		}
		write(t, filepath.Join(dir, filepath.Base(dir)+".conf"), strings.ReplaceAll(`
			@ TEXT # TEXT
			SSL { certificate TEXT }
			virtual_server_group TEXT { 192.0.2.1 80 }
			virtual_server group TEXT {
				protocol TCP
				TEXT TEXT
				lvs_sched TEXT
				persistence_engine TEXT
				persistence_granularity TEXT
				virtualhost TEXT
				sorry_server TEXT TEXT
				real_server 10.0.0.1 80 { SSL_GET {
					sni_name TEXT
					url { path /TEXT
					status_code TEXT }
				} }
			}`, "TEXT", word), 0o600)
		cfg, notes := parsed(t, dir, "include *.conf")
		if len(cfg.Services) != 1 || len(cfg.Pools[0].Backends) != 1 || cfg.StateDir != config.DefaultStateDir || !strings.Contains(notes, "[dir]") {
			t.Errorf("%q gives %+v, and %s", text, cfg, notes)
		}
		write(t, filepath.Join(dir, "broken"), "}", 0o600)
		_, err := runIn(dir, "include broken")
		expectPrintable(t, err.Error())
	}
}

func TestPasswordsAreNotShown(t *testing.T) {
	if _, notes := parsed(t, "", "SSL { password hunter2 }\nvrrp_instance a { auth_pass hunter2 }\n"+checkedBy("")); strings.Contains(notes, "hunter2") || !strings.Contains(notes, "password") {
		t.Error(notes)
	}
}

func TestOnlyWhatKeepalivedReadsIsIncluded(t *testing.T) {
	dir := t.TempDir()
	for i, mode := range []os.FileMode{0o600, 0o700} {
		write(t, filepath.Join(dir, strconv.Itoa(i)), fmt.Sprintf("real_server 10.0.0.%d { }", i+1), mode)
	}
	cfg, notes := parsed(t, "elsewhere", "virtual_server 192.0.2.1 80 {\ninclude "+dir+"/*\nincluder "+dir+"\n}")
	if len(cfg.Pools[0].Backends) != 1 || strings.Count(notes, "executable, or not a regular file") != 2 {
		t.Errorf("%+v, and %s", cfg.Pools[0].Backends, notes)
	}
}

func TestClientCertificateIsKept(t *testing.T) {
	id := pki.New(t).Issue("client")
	cfg, notes := parsed(t, "", fmt.Sprintf("SSL {\ncertificate %s\nkey %s\n}\n", id.CertFile, id.KeyFile)+checkedBy("SSL_GET { url { path / } }"))
	if _, err := tls.X509KeyPair(cfg.Pools[0].Health.Cert, cfg.Pools[0].Health.Key); err != nil {
		t.Error(err, notes)
	}
}

func FuzzImport(f *testing.F) {
	for _, name := range append(samples, "keepalived/conf.d/checks.conf") {
		f.Add(sample(f, name))
	}
	for piece := range strings.SplitSeq(sample(f, "rules"), "-A") {
		f.Add("-A" + piece)
	}
	f.Add(checkedBy(sample(f, "keepalived/conf.d/page.inc")))
	// The seeds name files, and their mutations should not read those of this machine.
	dir, confined := f.TempDir(), strings.NewReplacer("include", "exclude", "SSL ", "TLS ")
	f.Fuzz(func(t *testing.T, text string) {
		text = confined.Replace(text)
		result, err := runIn(dir, text)
		if err != nil {
			expectPrintable(t, err.Error())
			return
		}
		accounted := len(checkResult(t, result).Pools)
		im := importer{Options: Options{ConfigID: "first"}, noted: map[Note]bool{}}
		virtuals, _ := im.read(config.Source{Dir: dir, Text: []byte(text)})
		for _, v := range virtuals {
			for _, note := range result.Notes {
				if note.Line == v.at.Line && strings.HasPrefix(note.Message, "the service is left out") {
					accounted++
				}
			}
		}
		if accounted < len(virtuals) {
			t.Errorf("%d of %d services are imported or named: %+v", accounted, len(virtuals), result)
		}
	})
}
