package orders

import (
	"errors"
	"net/netip"
	"time"
)

// The first release has a file for each kind, without versions. Each order is given the time
// at which it was made as its version, so a file that outlives its migration changes nothing.
const (
	drainsName    = "drains.json"
	blocksName    = "blocks.json"
	nodeDrainName = "node-drained.json" // the node is drained if it exists, whatever it holds
)

// ReleasedDrain is a drain in the first release's file and manifest.
type ReleasedDrain struct {
	Pool     string    `json:"pool"`
	Backend  string    `json:"backend"`
	Target   string    `json:"target"`
	Since    time.Time `json:"since"`
	Deadline time.Time `json:"deadline"`
}

type releasedBlock struct {
	Prefix netip.Prefix `json:"prefix"`
	Since  time.Time    `json:"since"`
	Until  time.Time    `json:"until,omitzero"`
}

type releasedFile struct {
	Version int             `json:"version"`
	Drains  []ReleasedDrain `json:"drains,omitempty"`
	Blocks  []releasedBlock `json:"blocks,omitempty"`
}

func (f releasedFile) orders() (all []Order) {
	for _, d := range f.Drains {
		all = append(all, Order{Kind: Drain, Key: DrainKey(d.Pool, d.Target), Version: d.Since.UnixMicro(), Since: d.Since, Deadline: d.Deadline, Value: d.Backend})
	}
	for _, b := range f.Blocks {
		all = append(all, Order{Kind: Block, Key: b.Prefix.String(), Version: b.Since.UnixMicro(), Since: b.Since, Deadline: b.Until})
	}
	return all
}

func decodeReleased(data []byte) ([]Order, error) {
	var f releasedFile
	if err := unmarshal(data, &f); err != nil {
		return nil, err
	}
	all := f.orders()
	return all, checkAll(all)
}

func encodeReleased(all []Order) (fileSet, error) {
	drains, blocks := releasedFile{Version: fileVersion}, releasedFile{Version: fileVersion}
	files := fileSet{fileName: nil, copyName: nil, nodeDrainName: nil}
	for _, o := range sorted(AsOwn(all)) {
		switch {
		case !o.inForce():
		case o.Kind == Drain:
			pool, target := o.Drained()
			drains.Drains = append(drains.Drains, ReleasedDrain{pool, o.Value, target, o.Since, o.Deadline})
		case o.Kind == Block:
			blocks.Blocks = append(blocks.Blocks, releasedBlock{o.Blocked(), o.Since, o.Deadline})
		case o.Kind == NodeDrain:
			files[nodeDrainName] = []byte(`{"version": 1}` + "\n")
		}
	}
	var drainsErr, blocksErr error
	files[drainsName], drainsErr = marshal(drains)
	files[blocksName], blocksErr = marshal(blocks)
	return files, errors.Join(drainsErr, blocksErr)
}
