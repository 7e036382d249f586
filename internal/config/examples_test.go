package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const manual = "../../docs/configuration.md"

// proxyManual returns the pages that have the keys of the proxy modes.
func proxyManual(t *testing.T) string {
	var pages strings.Builder
	for _, page := range []string{"http", "http-pools", "http-rules", "tls", "tcp"} {
		pages.WriteString(readText(t, "../../docs/"+page+".md"))
	}
	return pages.String()
}

func readText(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func examplePaths(t testing.TB) []string {
	t.Helper()
	paths, err := filepath.Glob("../../examples/*")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no examples: %v", err)
	}
	return paths
}

func TestExamplesLoad(t *testing.T) {
	for _, path := range examplePaths(t) {
		if _, err := Load(path); err != nil {
			t.Error(err)
		}
	}
}

func TestManualHasARowForEveryKey(t *testing.T) {
	expectRows(t, readText(t, manual), packetSections)
	expectRows(t, readText(t, manual), etcdSections)
	expectRows(t, proxyManual(t), httpSections)
}

func expectRows(t *testing.T, manual string, sections []namedSection) {
	var firstCells strings.Builder
	for line := range strings.Lines(manual) {
		if cells := strings.Split(line, "|"); len(cells) > 2 {
			firstCells.WriteString(cells[1])
		}
	}
	for _, s := range sections {
		for _, key := range s.keys.names() {
			if !regexp.MustCompile("[`.]" + key + "[`.]").MatchString(firstCells.String()) {
				t.Errorf("key %s of %s is not in the manual", key, s.name)
			}
		}
	}
}

func TestManualSamplesLoad(t *testing.T) {
	samples := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(readText(t, manual)+proxyManual(t), -1)
	if len(samples) == 0 {
		t.Fatal("the manual has no samples")
	}
	for _, sample := range samples {
		if _, err := Parse("sample", []byte(sample[1])); err != nil {
			t.Errorf("%v\nin\n%s", err, sample[1])
		}
	}
}
