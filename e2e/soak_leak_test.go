package e2e

import (
	"fmt"
	"regexp"
	"strconv"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

// usage is fwd's use of memory and goroutines. Resident memory alone is not
// enough: garbage moves it by 12 MiB, which would hide a slow leak.
type usage struct {
	heapKiB, objects, goroutines int
	// otherKiB is resident, and not the Go runtime's. Only its changes mean anything.
	otherKiB int
}

// allowedGrowth is a few times what a process that leaks nothing varies by.
var allowedGrowth = usage{heapKiB: 2 << 10, objects: 1000, goroutines: 0, otherKiB: 8 << 10}

func (r *rig) usage() usage {
	r.t.Helper()
	r.profile("heap?gc=1") // a sync.Pool is emptied by the second collection
	heap := r.profile("heap?gc=1&debug=1")
	stat := func(name string) int { return r.numberAfter("# "+name+" = ", heap) }
	return usage{
		heapKiB: stat("HeapAlloc") >> 10, objects: stat("HeapObjects"),
		otherKiB:   r.residentKiB() - (stat("Sys")-stat("HeapReleased"))>>10,
		goroutines: r.numberAfter("profile: total ", r.profile("goroutine?debug=1")),
	}
}

// awaitNoLeak waits until the growth is within allowedGrowth. It retries because
// work in progress, such as a health check, also counts.
func (r *rig) awaitNoLeak(before usage) (grown usage) {
	r.t.Helper()
	err := lab.Await(r.t.Context(), labtest.Timeout, func() error {
		now := r.usage()
		grown = usage{now.heapKiB - before.heapKiB, now.objects - before.objects, now.goroutines - before.goroutines, now.otherKiB - before.otherKiB}
		if most := allowedGrowth; grown.heapKiB > most.heapKiB || grown.objects > most.objects || grown.goroutines > most.goroutines || grown.otherKiB > most.otherKiB {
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
