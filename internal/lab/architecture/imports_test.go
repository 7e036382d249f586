package architecture

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const maxGroups = 14

// layout is the imports that there are, and those that are allowed.
type layout struct {
	// imports is by package, without those of tests. fwd's packages go by their folders.
	imports map[string][]string
	// allowed is by group. The folders beside internal count as groups too.
	allowed map[string][]string
}

// The groups under internal state their own rules, in doc.go.
var topLevelRules = map[string]string{
	"checksum":  "",
	"maglev":    "sys",
	"conntrack": "sys wire",
	"dataplane": "sys wire maglev conntrack policy hostnet xdp worker",
	"control":   "sys policy config admin pool xdp l4 l7 cluster ops",
	"cmd":       "sys wire policy config admin hostnet l4 ops lab control",
	"bench":     "sys checksum maglev wire conntrack admin xdp worker dataplane l4 lab",
}

// Some limits are finer than groups, and hold through any chain of imports.
var indirectRules = []struct{ packages, forbidden []string }{
	{
		packages:  []string{"dataplane", "conntrack", "maglev", "checksum"},
		forbidden: []string{"yaml", "netlink", "^net/http", "zap", "^internal/config$", "^internal/pool$", "^internal/admin$"},
	},
	{
		packages:  []string{"internal/pool", "internal/pool/health", "internal/policy/acl", "internal/policy/balance", "internal/l7"},
		forbidden: []string{"^internal/wire/packet$"},
	},
}

func groupOf(pkg string) string {
	group, _, _ := strings.Cut(strings.TrimPrefix(pkg, "internal/"), "/")
	return group
}

func groupFolders(t *testing.T) (groups []string) {
	entries, err := os.ReadDir(root + "/internal")
	if err != nil {
		t.Fatal(err)
	}
	for _, entry := range entries {
		groups = append(groups, entry.Name())
	}
	return groups
}

// groupComment is a group's package comment on one line.
func groupComment(t *testing.T, group string) string {
	file := sourceTree(t)["internal/"+group+"/doc.go"]
	if file == nil {
		t.Fatalf("internal/%s needs a doc.go", group)
	}
	return strings.Join(strings.Fields(file.Doc.Text()), " ")
}

func readLayout(t *testing.T) layout {
	l := layout{imports: map[string][]string{}, allowed: map[string][]string{}}
	for path, file := range sourceTree(t) {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		imports := l.imports[filepath.Dir(path)]
		for _, spec := range file.Imports {
			imports = append(imports, strings.TrimPrefix(strings.Trim(spec.Path.Value, `"`), module))
		}
		l.imports[filepath.Dir(path)] = imports
	}
	for group, rule := range topLevelRules {
		l.allowed[group] = strings.Fields(rule)
	}
	for _, group := range groupFolders(t) {
		rule := regexp.MustCompile(`It may import ([^.]+)\.`).FindStringSubmatch(groupComment(t, group))
		if rule == nil {
			t.Fatalf("internal/%s/doc.go must say what it may import", group)
		}
		l.allowed[group] = strings.Fields(strings.NewReplacer(",", "", " and ", " ", "nothing else of fwd", "").Replace(rule[1]))
	}
	return l
}

// chain returns edges that lead from a node to one that matches, or nil.
func chain(edges map[string][]string, from string, matches func(string) bool, seen map[string]bool) []string {
	for _, next := range edges[from] {
		if matches(next) {
			return []string{from, next}
		}
		if !seen[next] {
			seen[next] = true
			if rest := chain(edges, next, matches, seen); rest != nil {
				return append([]string{from}, rest...)
			}
		}
	}
	return nil
}

func (l layout) violations() (found []string) {
	report := func(format string, args ...any) { found = append(found, fmt.Sprintf(format, args...)) }
	for group, others := range l.allowed {
		for _, other := range others {
			if _, known := l.allowed[other]; !known {
				report("%s may import %s, which is no group", group, other)
			}
		}
		if cycle := chain(l.allowed, group, func(g string) bool { return g == group }, map[string]bool{}); cycle != nil {
			report("the rules allow a cycle: %s", strings.Join(cycle, " -> "))
		}
	}
	for pkg, imports := range l.imports {
		for _, imported := range imports {
			_, ours := l.imports[imported]
			if from, to := groupOf(pkg), groupOf(imported); ours && from != to && !slices.Contains(l.allowed[from], to) {
				report("%s imports %s, but %s may not import %s", pkg, imported, from, to)
			}
		}
	}
	everything := slices.Concat(slices.Collect(maps.Values(l.imports))...)
	for _, rule := range indirectRules {
		for _, pattern := range rule.forbidden {
			forbidden := regexp.MustCompile(pattern).MatchString
			if !slices.ContainsFunc(everything, forbidden) {
				report("nothing matches %s, so its rule checks nothing", pattern)
			}
			for _, pkg := range rule.packages {
				if _, known := l.imports[pkg]; !known {
					report("a rule names %s, which is no package", pkg)
				} else if path := chain(l.imports, pkg, forbidden, map[string]bool{}); path != nil {
					report("%s must not depend on %s: %s", pkg, pattern, strings.Join(path, " -> "))
				}
			}
		}
	}
	return found
}

func TestImportsKeepTheRules(t *testing.T) {
	for _, violation := range readLayout(t).violations() {
		t.Error(violation)
	}
}

func TestEachKindOfViolationIsFound(t *testing.T) {
	imports := func(pkg, imported string) func(layout) {
		return func(l layout) { l.imports[pkg] = append(l.imports[pkg], imported) }
	}
	for want, breakRule := range map[string]func(layout){
		"wire may not import config":           imports("internal/wire/packet", "internal/config"),
		"control may not import lab":           imports("control", "internal/lab/site"),
		"l7 may not import l4":                 imports("internal/l7/proxy", "internal/l4/plan"),
		"dataplane must not depend on netlink": imports("dataplane", "internal/hostnet/netwatch"),
		"internal/pool must not depend on":     imports("internal/config", "internal/wire/packet"),
		"allow a cycle: sys -> wire -> sys":    func(l layout) { l.allowed["sys"] = []string{"wire"} },
		"sys may import kernel, which is no":   func(l layout) { l.allowed["sys"] = []string{"kernel"} },
		"names internal/l7, which is no":       func(l layout) { delete(l.imports, "internal/l7") },
		"^internal/admin$, so its rule checks": func(l layout) { clear(l.imports) },
	} {
		l := readLayout(t)
		breakRule(l)
		if got := strings.Join(l.violations(), "\n"); !strings.Contains(got, want) {
			t.Errorf("want a violation with %q, got %q", want, got)
		}
	}
}

func TestEachGroupIsDescribed(t *testing.T) {
	page, err := os.ReadFile(root + "/docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	groups, packages := groupFolders(t), readLayout(t).imports
	if len(groups) > maxGroups {
		t.Errorf("internal has %d groups; keep to %d", len(groups), maxGroups)
	}
	for _, group := range groups {
		folder, comment := "internal/"+group+"/", groupComment(t, group)
		if !strings.Contains(string(page), "| [`"+group+"`](../"+folder+"doc.go) |") {
			t.Errorf("%s needs a row in docs/architecture.md", folder)
		}
		if start := regexp.MustCompile(`Start reading at (\S+)\.`).FindStringSubmatch(comment); start == nil || !exists(folder+start[1]) {
			t.Errorf("%sdoc.go must name a file to start reading at", folder)
		}
		for _, item := range regexp.MustCompile(` - (\w+):`).FindAllStringSubmatch(comment, -1) {
			if !exists(folder + item[1]) {
				t.Errorf("%sdoc.go lists %s, which does not exist", folder, item[1])
			}
		}
		for pkg := range packages {
			if filepath.Dir(pkg)+"/" == folder && !strings.Contains(comment, " - "+filepath.Base(pkg)+":") {
				t.Errorf("%sdoc.go must list %s", folder, filepath.Base(pkg))
			}
		}
	}
}
