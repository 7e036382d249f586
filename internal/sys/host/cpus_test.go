package host

import (
	"fmt"
	"slices"
	"testing"
	"testing/fstest"
)

// machine is a /sys of sockets with two threads on each core, numbered as Linux
// does: the first threads of all cores, and then the second ones.
func machine(sockets, coresPerSocket int) fstest.MapFS {
	sys, cores := fstest.MapFS{}, sockets*coresPerSocket
	for cpu := range 2 * cores {
		folder, core := fmt.Sprint("devices/system/cpu/cpu", cpu), cpu%cores
		sys[folder+"/topology/thread_siblings_list"] = &fstest.MapFile{Data: fmt.Appendf(nil, "%d,%d\n", core, core+cores)}
		sys[fmt.Sprint(folder, "/node", core/coresPerSocket)] = &fstest.MapFile{}
	}
	for nic, node := range map[string]int{"0000:3b:00.0": 0, "0000:af:00.0": 1, "0000:00:03.0": -1} {
		sys["bus/pci/devices/"+nic+"/numa_node"] = &fstest.MapFile{Data: fmt.Appendln(nil, node)}
	}
	return sys
}

func span(first, last int) (cpus []int) {
	for cpu := first; cpu <= last; cpu++ {
		cpus = append(cpus, cpu)
	}
	return cpus
}

func TestChooseCPUs(t *testing.T) {
	onFirst, onSecond, nowhere := []string{"0000:3b:00.0"}, []string{"0000:af:00.0"}, []string{"0000:00:03.0", ""}
	for name, c := range map[string]struct {
		sys           fstest.MapFS
		allowed, want []int
		nics          []string
		queues        int
	}{
		"the card's node, without siblings": {machine(2, 16), span(0, 63), span(0, 15), onFirst, 64},
		"the other node":                    {machine(2, 16), span(0, 63), span(16, 31), onSecond, 64},
		"few queues":                        {machine(2, 16), span(0, 63), span(12, 15), onFirst, 4},
		"cards on both nodes":               {machine(2, 16), span(0, 63), span(1, 31), slices.Concat(onFirst, onSecond), 64},
		"a card of no node":                 {machine(2, 16), span(0, 63), span(24, 31), nowhere, 8},
		"nothing allowed near the card":     {machine(2, 16), span(16, 31), span(17, 31), onFirst, 64},
		"only second threads allowed":       {machine(2, 16), span(32, 63), span(32, 47), onFirst, 64},
		"one socket spares a core":          {machine(1, 8), span(0, 15), span(1, 7), onFirst, 16},
		"a small machine spares none":       {machine(1, 4), span(0, 7), span(0, 3), onFirst, 8},
		"no /sys":                           {fstest.MapFS{}, span(0, 3), span(2, 3), onFirst, 2},
	} {
		if got := ChooseCPUs(c.sys, c.allowed, c.nics, c.queues); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
