package orders

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"example.com/fwd/internal/sys/printable"
)

// The store is saved twice, so that damage to one file loses nothing.
const (
	fileName    = "orders.json"
	copyName    = "orders.copy.json"
	fileVersion = 1
)

type file struct {
	Version int             `json:"version"`
	CRC     uint32          `json:"crc32"` // of Orders without white space
	Orders  json.RawMessage `json:"orders"`
}

// fileSet has the contents of files by name. A file that must not exist has nil.
type fileSet map[string][]byte

func encode(all []Order) (fileSet, error) {
	list, err := json.Marshal(sorted(all))
	if err != nil {
		return nil, err
	}
	list = printable.JSON(list) // a peer's orders may hold any text
	data, err := marshal(file{fileVersion, crc32.ChecksumIEEE(list), list})
	return fileSet{fileName: data, copyName: data, drainsName: nil, blocksName: nil, nodeDrainName: nil}, err
}

func sorted(all []Order) []Order {
	slices.SortFunc(all, func(a, b Order) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Key, b.Key)) })
	return all
}

func marshal[T any](value T) ([]byte, error) {
	data, err := json.MarshalIndent(value, "", "  ")
	return append(data, '\n'), err
}

func decode(data []byte) (all []Order, err error) {
	var f file
	if err := unmarshal(data, &f); err != nil {
		return nil, err
	}
	var list bytes.Buffer
	if err := json.Compact(&list, f.Orders); err != nil || crc32.ChecksumIEEE(list.Bytes()) != f.CRC {
		return nil, errors.New("its checksum is wrong")
	}
	if err := json.Unmarshal(f.Orders, &all); err != nil {
		return nil, err
	}
	return all, checkAll(all)
}

// unmarshal reads the version first, since another format's errors would mislead.
func unmarshal[T any](data []byte, into *T) error {
	var header struct{ Version int }
	switch err := json.Unmarshal(data, &header); {
	case err != nil:
		return err
	case header.Version > fileVersion:
		return fmt.Errorf("a newer fwd wrote format %d, and this one reads %d", header.Version, fileVersion)
	case header.Version != fileVersion:
		return errors.New("it names no known format")
	}
	return json.Unmarshal(data, into)
}

func checkAll(all []Order) error {
	if i := slices.IndexFunc(all, func(o Order) bool { return !o.valid() }); i >= 0 {
		return fmt.Errorf("entry %d is not valid", i+1)
	}
	return nil
}
