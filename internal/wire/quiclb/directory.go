package quiclb

// Directory has the caller's numbers for the backends with each server ID. Several may share one.
type Directory map[ServerID][]uint32

// Add lists a backend after the earlier ones with its ID, and returns the directory, which may
// have been nil.
func (d Directory) Add(id ServerID, backend uint32) Directory {
	if d == nil {
		d = Directory{}
	}
	d[id] = append(d[id], backend)
	return d
}
