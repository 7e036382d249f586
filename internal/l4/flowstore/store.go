// Package flowstore keeps what a later fwd needs to take up this one's connections.
//
// A store is two files. Its catalog gives the listeners and backends their IDs,
// and its flow file is a header and then records that use those IDs.
package flowstore

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	version = 1
	// The header is a record of its own: this, the version, the number of
	// records that follow, and the CRC.
	magic = "fwdflows"
)

// Catalog is what the IDs in flows stand for.
type Catalog struct {
	Version int `json:"version"`
	// MACs tell this machine's files from another's.
	MACs     []string   `json:"macs"`
	Services plan.Saved `json:"services"`
	Pools    pool.Saved `json:"pools"`
}

// Store is where a catalog and its flows are kept.
type Store struct {
	catalog, flows string
}

// Kept is the store that a clean stop writes, and that outlives a reboot.
func Kept(stateDir string) Store {
	return Store{filepath.Join(stateDir, "catalog.json"), filepath.Join(stateDir, "flows")}
}

// Live is the store that a running fwd keeps up to date, against a crash.
func Live(socket string) Store {
	return Store{besideSocket(socket, "catalog.json"), besideSocket(socket, "flows")}
}

func besideSocket(socket, name string) string {
	return strings.TrimSuffix(socket, ".sock") + "." + name
}

func fileHeader(records int) []byte {
	var b encoded
	copy(b[:], magic)
	be.PutUint32(b[8:], version)
	be.PutUint64(b[16:], uint64(records))
	putCRC(&b)
	return b[:]
}

func (s Store) writeCatalog(c Catalog) error {
	c.Version = version
	data, err := json.Marshal(c)
	if err != nil {
		return err
	}
	return atomicfile.WriteFile(s.catalog, append(data, '\n'))
}

// Save replaces the store with the flows that walk shows, and counts them.
func (s Store) Save(c Catalog, walk func(visit func([]flowrecord.Record) error) error) (count int, err error) {
	if err := s.writeCatalog(c); err != nil {
		return 0, err
	}
	err = atomicfile.Replace(s.flows, func(file *os.File) error {
		out := bufio.NewWriterSize(file, 1<<20)
		_, _ = out.Write(fileHeader(0)) // an error comes again from Flush
		err := walk(func(records []flowrecord.Record) error {
			count += len(records)
			_, err := out.Write(Append(out.AvailableBuffer(), records))
			return err
		})
		if err := cmp.Or(err, out.Flush()); err != nil {
			return err
		}
		_, err = file.WriteAt(fileHeader(count), 0)
		return err
	})
	return count, err
}

// Remove deletes the store's files, and reports whether there were flows.
func (s Store) Remove() bool {
	_ = os.Remove(s.catalog) // a store without flows is never read
	_ = os.Remove(s.flows + nextSuffix)
	return os.Remove(s.flows) == nil
}

// Reader is a store that is fit to restore.
type Reader struct {
	Catalog
	File string
	Age  time.Duration
	file *os.File
}

// Open reads the catalog and checks the flow file. It returns nil if there is
// none, and with an error that says where the files went if they are of no use.
func (s Store) Open(macs []string) (*Reader, error) {
	atomicfile.Sweep(filepath.Dir(s.flows)) // half a save is large, and the next may be months away
	file, err := os.Open(s.flows)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil //nolint:nilnil // nothing was saved
	}
	reader := &Reader{File: s.flows, file: file}
	if err == nil {
		if err = reader.check(s.catalog, macs); err == nil {
			return reader, nil
		}
		_ = file.Close()
	}
	_ = os.Rename(s.catalog, s.catalog+unusableSuffix) // it may be what is missing
	if failed := os.Rename(s.flows, s.flows+unusableSuffix); failed != nil {
		return nil, fmt.Errorf("%s: %w; and it cannot be set aside: %w", s.flows, err, failed)
	}
	return nil, fmt.Errorf("%s: %w; it is set aside as %s", s.flows, err, s.flows+unusableSuffix)
}

const unusableSuffix = ".unusable"

func (f *Reader) check(catalog string, macs []string) error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	var b encoded
	n, _ := io.ReadFull(f.file, b[:]) // a short one is seen below
	switch {
	case !bytes.HasPrefix(b[:], []byte(magic)[:min(n, len(magic))]):
		return errors.New("it is not a file of fwd's")
	case n < RecordSize:
		return errors.New("it is truncated")
	case be.Uint32(b[8:]) > version:
		return fmt.Errorf("a newer fwd wrote it in format %d, and this one reads %d", be.Uint32(b[8:]), version)
	case !validCRC(&b):
		return errors.New("its header is damaged")
	case uint64(info.Size()/RecordSize) <= be.Uint64(b[16:]):
		return errors.New("it is truncated")
	}
	data, err := os.ReadFile(catalog)
	if err == nil {
		err = json.Unmarshal(data, &f.Catalog)
	}
	f.Age = max(time.Since(info.ModTime()), 0)
	switch {
	case err != nil:
		return fmt.Errorf("its catalog is unreadable: %w", err)
	case f.Version != version:
		return fmt.Errorf("its catalog has format %d, and this fwd reads %d", f.Version, version)
	case !slices.ContainsFunc(f.MACs, func(mac string) bool { return slices.Contains(macs, mac) }):
		return errors.New("it comes from other interfaces or another machine")
	case f.Age > f.Services.LongestTimeout():
		return fmt.Errorf("it is stale: after %s all its flows have timed out", f.Age.Round(time.Second))
	}
	return nil
}

// Restore puts the flows into an engine, and counts those that were damaged.
func (f *Reader) Restore(table flowrecord.Table, stats *flowrecord.RestoreStats) (damaged int, err error) {
	data := make([]byte, 1024*RecordSize)
	var records []flowrecord.Record
	for {
		f.skipHole()
		n, err := io.ReadFull(f.file, data)
		var bad int
		records, bad = Decode(records[:0], data[:n])
		damaged += bad
		if failed := table.Restore(records, f.Age, stats); failed != nil {
			return damaged, failed
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return damaged, nil
		} else if err != nil {
			return damaged, err
		}
	}
}

// skipHole passes over the part of a live store that was never written.
func (f *Reader) skipHole() {
	if at, err := f.file.Seek(0, io.SeekCurrent); err == nil {
		if _, err := f.file.Seek(at, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			_, _ = f.file.Seek(0, io.SeekEnd)
		}
	}
}

// Close leaves the files where they are.
func (f *Reader) Close() { _ = f.file.Close() }
