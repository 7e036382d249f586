package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"example.com/fwd/internal/config"
)

const repository = "../.."

var (
	record  = flag.Bool("record", false, "add new names to the lists in api/")
	rewrite = flag.Bool("rewrite", false, "write the lists in api/ from scratch, and so forget what was released")
)

// changedDefaults were changed on purpose. A file without the key forwards the same bytes as before,
// and docs/changes.md tells those who upgrade.
var changedDefaults = []string{"dataplane.offload defaults to false"}

// TestReleasedNames checks that no name in api/ has gone, and that no new one is missing
// there.
func TestReleasedNames(t *testing.T) {
	for _, list := range []struct {
		name    string
		collect func(*testing.T) []string
		users   string
	}{
		{"go", goNames, "programs that import the package"},
		{"commands", commandNames, "scripts and service units"},
		{"config", configNames, "configuration files"},
		{"json", jsonNames, "programs that read the JSON"},
		{"metrics", metricNames, "alerts and dashboards"},
		{"routes", routeNames, "probes, scripts, and commands of another release"},
	} {
		t.Run(list.name, func(t *testing.T) {
			file, now := "api/"+list.name+".txt", list.collect(t)
			var released []string
			if !*rewrite {
				text, err := os.ReadFile(repository + "/" + file)
				check(t, err)
				released = strings.Split(strings.TrimSpace(string(text)), "\n")
			}
			if gone := without(without(released, now), changedDefaults); len(gone) > 0 {
				t.Errorf("%s promises these, and they are gone or changed. That breaks %s; keep them beside what is new:\n%s", file, list.users, strings.Join(gone, "\n"))
			}
			if added := without(now, released); *record || *rewrite {
				all := slices.Compact(slices.Sorted(slices.Values(append(released, added...))))
				check(t, os.WriteFile(repository+"/"+file, []byte(strings.Join(all, "\n")+"\n"), 0o644))
			} else if len(added) > 0 {
				t.Errorf("%s lacks these. To promise them, run: go test ./cmd/fwd -run Released -record\n%s", file, strings.Join(added, "\n"))
			}
		})
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func without(names, others []string) []string {
	return slices.DeleteFunc(slices.Sorted(slices.Values(names)), func(name string) bool { return slices.Contains(others, name) })
}

func commandNames(t *testing.T) []string {
	t.Setenv("FWD_SOCKET", "")
	var names []string
	commands := rootCommand().Commands()
	for _, cmd := range commands {
		commands = append(slices.Clip(commands), cmd.Commands()...)
	}
	for _, cmd := range commands {
		names = append(names, cmd.CommandPath())
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			names = append(names, fmt.Sprintf("%s --%s %s, default %q", cmd.CommandPath(), f.Name, f.Value.Type(), f.DefValue))
			if f.Shorthand != "" {
				names = append(names, fmt.Sprintf("%s -%s is --%s", cmd.CommandPath(), f.Shorthand, f.Name))
			}
		})
	}
	return names
}

func configNames(t *testing.T) (names []string) {
	for path, key := range config.Keys() {
		names = append(names, path)
		for _, choice := range key.Choices() {
			names = append(names, path+" may be "+choice)
		}
		if key.Default != nil {
			value, err := json.Marshal(key.Default)
			check(t, err)
			names = append(names, path+" defaults to "+strings.ReplaceAll(string(value), ",", ", "))
		}
	}
	return names
}
