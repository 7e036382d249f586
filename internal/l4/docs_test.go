package l4

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestTroubleshootingExplainsEveryCounter(t *testing.T) {
	page, err := os.ReadFile("../../docs/troubleshooting.md")
	if err != nil {
		t.Fatal(err)
	}
	drops, events := CounterNames()
	row := regexp.MustCompile("(?m)^\\| `(\\w+)` \\| [^|]+ \\| [^|]+ \\|$")
	for heading, counted := range map[string][]string{"Drops": drops, "Events": events} {
		_, section, _ := strings.Cut(string(page), "\n## "+heading+"\n")
		section, _, _ = strings.Cut(section, "\n## ")
		var listed []string
		for _, match := range row.FindAllStringSubmatch(section, -1) {
			listed = append(listed, match[1])
			if !slices.Contains(counted, match[1]) {
				t.Errorf("%s lists %s, which is not counted", heading, match[1])
			}
		}
		for _, name := range counted {
			if !slices.Contains(listed, name) {
				t.Errorf("%s needs a row for %s, with its meaning and remedy", heading, name)
			}
		}
	}
}
