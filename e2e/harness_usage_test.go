package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

// usage is fwd's use of memory and goroutines. It leaves out resident memory, which
// moves by 12 MiB either way with the pages that the Go runtime happens to have touched.
type usage struct {
	heapKiB, objects, goroutines int
	// otherKiB is mapped for writing, and not the Go runtime's: tables, frames and rings.
	otherKiB int
}

func (r *rig) usage() usage {
	r.t.Helper()
	r.profile("heap?gc=1") // a sync.Pool is emptied by the second collection
	heap := r.profile("heap?gc=1&debug=1")
	stat := func(name string) int { return r.numberAfter("# "+name+" = ", heap) }
	return usage{
		heapKiB: stat("HeapAlloc") >> 10, objects: stat("HeapObjects"),
		otherKiB:   r.writableKiB() - stat("Sys")>>10,
		goroutines: r.numberAfter("profile: total ", r.profile("goroutine?debug=1")),
	}
}

func (r *rig) writableKiB() (total int) {
	r.t.Helper()
	mappings, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", r.fwd.PID()))
	r.check(err)
	for line := range strings.Lines(string(mappings)) {
		var start, end uint64
		var permissions string
		_, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &permissions)
		r.check(err)
		if strings.Contains(permissions, "w") {
			total += int((end - start) >> 10)
		}
	}
	return total
}

// awaitNoLeak waits until fwd has grown by no more than most. It retries because
// work in progress, such as a health check, also counts.
func (r *rig) awaitNoLeak(before, most usage) (grown usage) {
	r.t.Helper()
	err := lab.Await(r.t.Context(), labtest.Timeout, func() error {
		now := r.usage()
		grown = usage{now.heapKiB - before.heapKiB, now.objects - before.objects, now.goroutines - before.goroutines, now.otherKiB - before.otherKiB}
		if grown.heapKiB > most.heapKiB || grown.objects > most.objects || grown.goroutines > most.goroutines || grown.otherKiB > most.otherKiB {
			return fmt.Errorf("fwd has grown by %+v, and may by %+v", grown, most)
		}
		return nil
	})
	if err != nil {
		r.t.Errorf("%v\n%s", err, r.profile("goroutine?debug=1"))
	}
	return grown
}

func (r *rig) profile(name string) string {
	r.t.Helper()
	text, err := fetch(r.t.Context(), adminTransport(r.fwd), "http://fwd/debug/pprof/"+name)
	r.check(err)
	return text
}

func (r *rig) numberAfter(label, text string) int {
	r.t.Helper()
	found := regexp.MustCompile(label + `(\d+)`).FindStringSubmatch(text)
	if found == nil {
		r.t.Fatalf("no %q in %s", label, text)
	}
	n, err := strconv.Atoi(found[1])
	r.check(err)
	return n
}
