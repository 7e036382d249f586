//go:build !race

// The race detector's shadow memory would count against the limits that these tests set.

package control_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/loopback"
)

// repeated joins n texts, with commas.
func repeated(n int, text func(i int) string) string {
	all := make([]string, n)
	for i := range all {
		all[i] = text(i)
	}
	return strings.Join(all, ", ")
}

// manyPools is a file whose one service routes to n pools. Nothing is sent to their backends.
func manyPools(address string, n, backends int, poolKeys, serviceKeys string) string {
	list := repeated(backends, func(i int) string { return fmt.Sprintf("127.0.%d.%d:9", 1+i/250, 1+i%250) })
	return fmt.Sprintf("pools: {%s}\nservices: {web: {listen: %q, mode: http, routes: [{match: {path: /}, respond: {body: up}}, %s], %s}}\n",
		repeated(n, func(i int) string { return fmt.Sprintf("p%d: {backends: [%s], %s}", i, list, poolKeys) }), address,
		repeated(n, func(i int) string { return fmt.Sprintf("{match: {path: /%d}, pool: p%d}", i, i) }), serviceKeys)
}

func scatteredAddresses(n int) string {
	var list strings.Builder
	for range n {
		fmt.Fprintf(&list, "%d.%d.%d.%d\n", 1+rand.N(126), rand.N(256), rand.N(256), rand.N(256))
	}
	return list.String()
}

// It is not parallel, because it measures the process's heap.
func TestMemoryEstimateMatchesTheHeap(t *testing.T) {
	f := loopback.New(t)
	smallest := manyPools(f.Address, 1, 1, "", "")
	_, err := f.Write(smallest).StartInProcess(zap.NewNop())
	check(t, err)
	measure := func(file string) (estimated, taken int) {
		changes, err := f.Write(file).DryRun(t.Context())
		check(t, err)
		check(t, f.Apply(file))
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the first only ages what sync.Pools hold
		runtime.ReadMemStats(&stats)
		return changes.Memory.Bytes, int(stats.HeapAlloc)
	}
	services := repeated(100, func(i int) string {
		return fmt.Sprintf("s%d: {listen: %q, mode: http, pool: p0}", i, loopback.FreeAddress(t))
	})
	baseEstimated, baseTaken := measure(smallest)
	for name, file := range map[string]string{
		"persistence":   manyPools(f.Address, 20, 1, "persistence: {}", ""),
		"Maglev tables": manyPools(f.Address, 60, 2, "", ""),
		"backends":      manyPools(f.Address, 2, 2000, "", ""),
		"pools":         manyPools(f.Address, 1000, 1, "", ""),
		"rate limits":   manyPools(f.Address, 1, 1, "", "rate_limits: {flows_per_source: 9, requests_per_source: 9, max_sources: 500000}"),
		"lists":         smallest + "deny_file: " + f.WriteFile("deny", scatteredAddresses(50_000)),
		"services":      strings.Replace(smallest, "services: {", "services: {"+services+", ", 1),
	} {
		estimated, taken := measure(file)
		estimated, taken = estimated-baseEstimated, taken-baseTaken
		if ratio := float64(estimated) / float64(taken); ratio < 0.7 || ratio > 1.5 {
			t.Errorf("%s: estimated %d KiB, and took %d", name, estimated>>10, taken>>10)
		}
		loopback.Eventually(t, func() error { // the tier's sweep frees what has left the file
			if _, taken := measure(smallest); taken > baseTaken+1<<20 {
				return fmt.Errorf("%s: %d KiB are left over", name, (taken-baseTaken)>>10)
			}
			return nil
		})
	}
}

// leaveRoom lowers an rlimit of fwd to what it has now and so much more. A successor inherits it.
func (r *rig) leaveRoom(resource int, field string, mebibytes uint64) {
	pid := r.MustStatus().PID
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	check(r.t, err)
	used, err := strconv.ParseUint(string(regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)[1]), 10, 64)
	check(r.t, err)
	check(r.t, unix.Prlimit(pid, resource, &unix.Rlimit{Cur: used<<10 + mebibytes<<20, Max: unix.RLIM_INFINITY}, nil))
}

func TestMemoryLimitRefusesAChange(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]struct {
		resource int
		field    string
	}{"RLIMIT_DATA": {unix.RLIMIT_DATA, "VmData"}, "RLIMIT_AS": {unix.RLIMIT_AS, "VmSize"}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "", "")
			expectRefusal := func(what string, err error) {
				t.Helper()
				if err == nil || !strings.Contains(err.Error(), name) || !strings.Contains(err.Error(), "MiB for persistence (lower persistence.max_entries)") {
					t.Errorf("%s gave %v", what, err)
				}
			}
			r.leaveRoom(limit.resource, limit.field, 700)
			expectRefusal("the reload", r.Apply(manyPools(r.Address, 1000, 1, "persistence: {}", "")))
			expectRefusal("the dry run", errorOf(r.DryRun(t.Context())))
			expectRefusal("the upgrade", errorOf(r.Upgrade(t.Context(), "")))
			check(t, r.checkServedBy("a", "b"))

			// Tables that are kept are not counted again, though they take most of the room.
			const fitting = "persistence: {max_entries: 16000000}"
			check(t, r.Apply(r.config(fitting, "")))
			check(t, r.Apply(r.config(fitting, "idle_timeout: 1m")))
			check(t, r.Apply(r.config("persistence: {}", "")))
		})
	}
}

func TestMemoryForASecondCopyIsNeededOnlyByAChangedList(t *testing.T) {
	r := newRig(t, "", "")
	check(t, r.Apply(r.config("", "deny_file: "+r.WriteFile("deny", scatteredAddresses(100_000)))))
	changes, err := r.DryRun(t.Context())
	if err != nil || changes.Memory.ExtraBytes != 0 {
		t.Errorf("an unchanged list gave %+v, %v", changes.Memory, err)
	}
	r.leaveRoom(unix.RLIMIT_DATA, "VmData", 80)
	r.WriteFile("deny", strings.Repeat("192.0.2.1\n", 1_500_000))
	if _, err := r.Reload(t.Context()); err == nil || !strings.Contains(err.Error(), "deny_file") || !strings.Contains(err.Error(), "RLIMIT_DATA") {
		t.Errorf("a longer list gave %v", err)
	}
	check(t, r.checkServedBy("a", "b"))
}
