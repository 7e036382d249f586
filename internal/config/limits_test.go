package config

import (
	"fmt"
	"strings"
	"testing"
)

func repeat(count int, separator string, item func(i int) string) string {
	items := make([]string, count)
	for i := range items {
		items[i] = item(i)
	}
	return strings.Join(items, separator)
}

func nthAddress(network, i int) string {
	return fmt.Sprintf("%d.%d.%d.%d", network, i>>16, i>>8&255, i&255)
}

func addresses(network, count int, port string) string {
	return repeat(count, ", ", func(i int) string { return nthAddress(network, i) + port })
}

func TestFileAtTheLimitsLoads(t *testing.T) {
	const backends, listeners = MaxBackends / maxPools, MaxListeners / maxServices
	text := "dataplane:\n  interfaces: [eth0]\n  snat: [" + addresses(12, maxSNATPairs/MaxBackends, "") + "]\npools:\n" +
		repeat(maxPools, "", func(i int) string {
			return fmt.Sprintf("  p%d:\n    backends:\n", i) +
				repeat(backends, "", func(j int) string { return "    - " + nthAddress(10, i*backends+j) + "\n" })
		}) + "services:\n" +
		repeat(maxServices, "", func(i int) string {
			listen := repeat(listeners, ", ", func(j int) string { return nthAddress(11, i*listeners+j) + ":80" })
			return fmt.Sprintf("  s%d:\n    listen: [%s]\n    mode: fullnat\n    pool: p%d\n", i, listen, i)
		})
	cfg := mustParse(t, text)
	assertEqual(t, [3]int{len(cfg.Pools), len(cfg.Services), len(cfg.Pools[maxPools-1].Backends)}, [3]int{maxPools, maxServices, backends})
}

func TestLimitsAreRefused(t *testing.T) {
	keys := func(count int, indent, value string) string {
		return repeat(count, "", func(i int) string { return fmt.Sprintf("%sk%d:%s\n", indent, i, value) })
	}
	laughs := "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + repeat(9, "", func(i int) string {
		return fmt.Sprintf("a%d: &a%d [%s]\n", i+1, i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 9))
	})
	manyPairs := edited("nat", "fullnat", "10.0.0.11, 10.0.0.12", addresses(10, maxSNATPairs/maxSNAT+1, ""),
		"pools:", "  snat: ["+addresses(12, maxSNAT, "")+"]\npools:")
	assertErrors(t, []errorCase{
		{strings.Repeat(" ", MaxFileSize+1), 0, "limit of 16 MiB"},
		{laughs, 7, "aliases are expanded"},
		{strings.Repeat("[", 10_000), 1, "nested more than 16"},
		{strings.Repeat("- ", 10_000) + "a", 1, "nested more than 16"},
		{strings.Repeat("? ", 10_000) + "a", 1, "nested more than 16"},
		{strings.Repeat("!!seq &a ", 10_000) + "a", 1, "nested more than 16"},
		{repeat(99, "\n", func(i int) string { return strings.Repeat(" ", i) + "a:" }), 17, "nested more than 16"},
		{strings.Repeat("[", maxPunctuation+1), 1, "punctuation marks"},
		{strings.Repeat("---\n", maxPunctuation+1), maxPunctuation + 1, "punctuation marks"},
		{strings.Repeat("|\n", maxPunctuation+1), maxPunctuation + 1, "punctuation marks"},
		{`["a"` + strings.Repeat(`:"a"`, maxTotalKeys+1), 1, "300000 keys"},
		{"[" + strings.Repeat("a:a", maxUnmarkedRun), 1, "longer than 8192"},
		{strings.Repeat("a\n", maxLines+1), maxLines + 1, "lines"},
		{strings.Repeat("- a\n", maxEntries+1), maxEntries + 1, "list entries"},
		{"[" + strings.Repeat("a,", maxEntries+1) + "]", 1, "list entries"},
		{keys(500, "", ""), 101, "have no value"},
		{strings.Repeat("-\n", 500), 101, "have no value"},
		{"{" + strings.Repeat("a, ", 500) + "}", 1, "have no value"},
		{strings.Repeat("a:\n"+keys(maxKeys, " ", " 1"), 5), 32955, "thousands of keys"},
		{strings.Repeat("\n", 500), 101, "blank lines"},
		{strings.Repeat("<", 500), 1, "signs in a row"},
		{strings.Repeat("k", 500) + ": 1", 1, "longer than 256"},
		{smallest + "state_dir: " + strings.Repeat("a", maxValueLength+1), 11, "longer than 8192"},
		{smallest + keys(maxServices, "  ", " {}"), 10 + maxServices, "8192 services"},
		{withBackends(addresses(10, MaxBackends+1, "")), 5, "more than 65536"},
		{smallest + "extra:\n" + strings.Repeat("- a\n", MaxBackends+1), 12 + MaxBackends, "a list has more"},
		{edited("services:", "  b: {backends: ["+addresses(10, MaxBackends-1, "")+"]}\nservices:"), 6, "more than 65536 entries in all"},
		{withListen("[" + addresses(11, MaxListeners+1, ":80") + "]"), 8, "more than 16384"},
		{withDataplane("snat: [" + addresses(12, maxSNAT+1, "") + "]"), 3, "the limit is 64"},
		{edited("eth0", addresses(1, maxInterfaces+1, "")), 2, "the limit is 16"},
		{manyPairs, 5, "more than 262144"},
	})
}
