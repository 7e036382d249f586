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
// keeper works all the same.
func (k *Manager) Restore(now time.Time) error {
	data, err := os.ReadFile(k.file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var blocks []Block
	if err == nil {
		blocks, err = parseBlocks(data)
	}
	if err != nil {
		aside, moveErr := atomicfile.SetAside(k.file, now)
		if moveErr != nil {
			return errors.Join(fmt.Errorf("%s: %w", k.file, err), moveErr)
		}
		return fmt.Errorf("%s: %w; it is kept as %s", k.file, err, aside)
	}
	for _, block := range blocks {
		if !block.over(now) {
			k.blocks[block.Prefix] = block
		}
	}
	k.publish()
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

func (k *Manager) save(now time.Time) error {
	data, err := json.MarshalIndent(blockFile{blockFileVersion, k.Blocks()}, "", "  ")
	if err == nil {
		err = atomicfile.WriteFile(k.file, append(data, '\n'))
	}
	if k.retryAt = (time.Time{}); err != nil {
		k.retryAt = now.Add(saveRetry)
	}
	return err
}
