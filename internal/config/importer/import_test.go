package importer

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"example.com/fwd/internal/config"
)

func sample(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func run(rules string) (Result, error) {
	return Import(config.Source{File: "rules", Text: []byte(rules)}, []string{"eth0"})
}

func TestEveryKindOfRule(t *testing.T) {
	rules := sample(t, "rules")
	wide := "\xff\xfe" + strings.Join(strings.Split(rules, ""), "\x00") + "\x00"
	for _, text := range []string{rules, wide, "\ufeff" + strings.ReplaceAll(rules, "\n", " # saved\r\n")} {
		result, err := run(text)
		if err != nil {
			t.Fatal(err)
		}
		got := result.Config
		for _, note := range result.Notes {
			got += fmt.Sprintf("# %d: %s\n", note.Line, note.Message)
		}
		if diff := cmp.Diff(sample(t, "imported.yaml"), got); diff != "" {
			t.Error(diff)
		}
	}
}

func TestOtherTextIsRefused(t *testing.T) {
	const service = "-A -t 192.0.2.1:80\n"
	for rules, want := range map[string]string{
		"":                          "no service that can be imported",
		service:                     "no service that can be imported",
		"IP Virtual Server version": `rules:1: "IP" is not an option`,
		"-A -t":                     "rules:1: -t has no value",
		"-t 192.0.2.1:80":           "either -A or -a",
		service + service:           "rules:2: line 1 has added",
		"-a -t 192.0.2.1:80 -r a":   "no earlier -A",
		service + "-a -t 192.0.2.1:80 -r 10.0.0.1 -w many": `rules:2: -w needs a number, not "many"`,
		strings.Repeat("-A ", 400):                         "longer than 1024 bytes",
	} {
		if _, err := run(rules); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", rules, err, want)
		}
	}
}

func FuzzImport(f *testing.F) {
	rules := sample(f, "rules")
	f.Add(rules)
	for piece := range strings.SplitSeq(rules, "-A") {
		f.Add("-A" + piece)
	}
	f.Fuzz(func(t *testing.T, rules string) {
		result, err := run(rules)
		if err != nil {
			return
		}
		cfg, err := config.Parse("imported", []byte(result.Config))
		if err != nil {
			t.Fatalf("%v in:\n%s", err, result.Config)
		}
		virtuals, _ := parseRules(config.Source{Text: []byte(rules)})
		accounted := len(cfg.Services)
		for _, note := range result.Notes {
			if strings.HasPrefix(note.Message, "the service is left out") {
				accounted++
			}
		}
		if accounted != len(virtuals) {
			t.Errorf("%d of %d services are imported or named: %+v", accounted, len(virtuals), result)
		}
	})
}
