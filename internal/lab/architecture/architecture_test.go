// Package architecture holds the tree to what docs/architecture.md says of it.
package architecture

import (
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const root, module = "../../..", "example.com/fwd/"

// graph has each package's imports, leaving out those of its tests. The
// module's own packages go by their folders.
type graph map[string][]string

func readGraph(t *testing.T) graph {
	t.Helper()
	g := graph{}
	err := fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != "." && (entry.Name()[0] == '.' || entry.Name() == "testdata"):
			return fs.SkipDir
		case !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go"):
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, path), nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		imports := g[filepath.Dir(path)]
		for _, spec := range file.Imports {
			imports = append(imports, strings.TrimPrefix(strings.Trim(spec.Path.Value, `"`), module))
		}
		g[filepath.Dir(path)] = imports
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// chain returns imports that lead from a package to a forbidden one, or nil.
func (g graph) chain(from string, forbidden *regexp.Regexp, seen map[string]bool) []string {
	for _, next := range g[from] {
		if forbidden.MatchString(next) {
			return []string{from, next}
		}
		if !seen[next] {
			seen[next] = true
			if rest := g.chain(next, forbidden, seen); rest != nil {
				return append([]string{from}, rest...)
			}
		}
	}
	return nil
}

func TestImportsPointOneWay(t *testing.T) {
	g := readGraph(t)
	const controlPlane = `yaml|netlink|^net/http|zap|^internal/(config|health|pool|admin)$`
	for _, rule := range []struct{ packages, forbidden string }{
		{`^(internal/|dataplane|conntrack|maglev|checksum)`, `^(control|cmd/|bench)`},
		{`^control$`, `^(cmd/|bench|internal/(lab|simulate))`},
		{`^dataplane$`, controlPlane},
		{`^(conntrack|maglev|checksum)$`, controlPlane + `|^dataplane$`},
		{`^internal/(pool|health|balance|access|httptier)$`, `^(dataplane|conntrack|internal/(packet|xsk|snapshot))$`},
	} {
		packages, forbidden, found := regexp.MustCompile(rule.packages), regexp.MustCompile(rule.forbidden), false
		for name := range g {
			if !packages.MatchString(name) {
				continue
			}
			found = true
			if chain := g.chain(name, forbidden, map[string]bool{}); chain != nil {
				t.Errorf("%s must not depend on %s: %s", name, chain[len(chain)-1], strings.Join(chain, " -> "))
			}
		}
		if !found {
			t.Errorf("no package matches %s", rule.packages)
		}
	}
}

func TestEveryPackageHasARow(t *testing.T) {
	page, err := os.ReadFile(root + "/docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(page), "\n## Packages\n")
	section, _, _ = strings.Cut(section, "\n## ")
	listed := map[string]bool{}
	for _, row := range regexp.MustCompile("(?m)^\\| (`[^|]+`) \\|").FindAllStringSubmatch(section, -1) {
		for name := range strings.SplitSeq(strings.ReplaceAll(row[1], "`", ""), ", ") {
			listed[name] = true
			if !exists(name) && !exists("internal/"+name) {
				t.Errorf("the table lists %s, which does not exist", name)
			}
		}
	}
	for _, path := range slices.Sorted(maps.Keys(readGraph(t))) {
		name := strings.TrimPrefix(path, "internal/")
		if parent, _, _ := strings.Cut(name, "/"); !listed[name] && !listed[parent] {
			t.Errorf("%s needs a row in docs/architecture.md", path)
		}
	}
}

func exists(path string) bool {
	_, err := os.Stat(filepath.Join(root, path))
	return err == nil
}
