package acl

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"example.com/fwd/internal/sys/atomicfile"
)

const (
	blockFileName    = "blocks.json"
	blockFileVersion = 1
)

type blockFile struct {
	Version int     `json:"version"`
	Blocks  []Block `json:"blocks"`
}

// Restore reads the saved blocks. A file that is unusable is set aside, and the
// manager works all the same.
func (m *Manager) Restore(now time.Time) error {
	data, err := os.ReadFile(m.file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var blocks []Block
	if err == nil {
		blocks, err = parseBlocks(data)
	}
	if err != nil {
		aside, moveErr := atomicfile.SetAside(m.file, now)
		if moveErr != nil {
			return errors.Join(fmt.Errorf("%s: %w", m.file, err), moveErr)
		}
		return fmt.Errorf("%s: %w; it is kept as %s", m.file, err, aside)
	}
	for _, block := range blocks {
		if !block.expired(now) {
			m.blocks[block.Prefix] = block
		}
	}
	m.publish()
	return nil
}

func parseBlocks(data []byte) ([]Block, error) {
	var file blockFile
	switch err := json.Unmarshal(data, &file); {
	case file.Version > blockFileVersion:
		return nil, fmt.Errorf("its format, %d, is of a newer fwd", file.Version)
	case err != nil:
		return nil, err
	case file.Version != blockFileVersion:
		return nil, errors.New("it is not a file of blocks")
	case len(file.Blocks) > maxBlocks:
		return nil, fmt.Errorf("it has more than %d blocks", maxBlocks)
	}
	for i, block := range file.Blocks {
		if _, err := ParsePrefix(block.Prefix.String()); err != nil {
			return nil, fmt.Errorf("block %d has no valid prefix", i+1)
		}
	}
	return file.Blocks, nil
}

func (m *Manager) save(now time.Time) error {
	data, err := json.MarshalIndent(blockFile{blockFileVersion, m.Blocks()}, "", "  ")
	if err == nil {
		err = atomicfile.WriteFile(m.file, append(data, '\n'))
	}
	m.retryAt = time.Time{}
	if err != nil {
		m.retryAt = now.Add(saveRetry)
	}
	return err
}
