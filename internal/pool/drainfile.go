package pool

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/sys/atomicfile"
)

const (
	drainFileName    = "drains.json"
	drainFileVersion = 1
)

type drainFile struct {
	Version int      `json:"version"`
	Drains  []*drain `json:"drains"`
}

// loadDrains logs errors instead of returning them, because a balancer that does not start
// is worse than a backend that must be drained again.
func loadDrains(stateDir string, log *zap.Logger) drains {
	d := drains{path: filepath.Join(stateDir, drainFileName), byKey: map[drainKey]*drain{}}
	data, err := os.ReadFile(d.path)
	if err != nil {
		if !errors.Is(err, fs.ErrNotExist) {
			log.Warn("cannot read the saved drains, so no backend is drained", zap.Error(err))
		}
		return d
	}
	list, err := parseDrains(data)
	if err != nil {
		aside, moveErr := atomicfile.SetAside(d.path, time.Now())
		moved := zap.String("moved_to", aside)
		if moveErr != nil {
			moved = zap.NamedError("not_moved", moveErr)
		}
		log.Warn("the saved drains are unusable, so no backend is drained: drain them again",
			zap.String("file", d.path), zap.Error(err), moved)
		return d
	}
	d.written = data
	for _, dr := range list {
		d.byKey[drainKey{dr.Pool, dr.Target}] = dr
	}
	return d
}

func parseDrains(data []byte) ([]*drain, error) {
	var file drainFile
	err := json.Unmarshal(data, &file)
	if file.Version > drainFileVersion {
		return nil, fmt.Errorf("a newer fwd wrote format %d, and this one reads %d", file.Version, drainFileVersion)
	}
	if err != nil {
		return nil, err
	}
	if file.Version != drainFileVersion {
		return nil, errors.New("it names no known format")
	}
	for i, dr := range file.Drains {
		if dr == nil || dr.Pool == "" || dr.Backend == "" || dr.Target == "" || dr.Since.IsZero() || dr.Deadline.IsZero() {
			return nil, fmt.Errorf("drain %d is incomplete", i+1)
		}
	}
	return file.Drains, nil
}

func (d *drains) save() error {
	if d.written == nil && len(d.byKey) == 0 {
		return nil
	}
	list := slices.AppendSeq([]*drain{}, maps.Values(d.byKey))
	slices.SortFunc(list, func(a, b *drain) int {
		return cmp.Or(cmp.Compare(a.Pool, b.Pool), cmp.Compare(a.Target, b.Target))
	})
	data, err := json.MarshalIndent(drainFile{drainFileVersion, list}, "", "  ")
	if err != nil {
		return err
	}
	data = append(data, '\n')
	if bytes.Equal(data, d.written) {
		return nil
	}
	if err := atomicfile.WriteFile(d.path, data); err != nil {
		return err
	}
	d.written = data
	return nil
}
