// Package flowstore saves what a later fwd process needs to resume this one's connections.
//
// A store is two files. The catalog maps IDs to listeners and backends. The flow file is a header
// followed by records that use those IDs.
//
// Start at store.go. record.go has the layout of a record, mirror.go keeps a store up to date in
// case of a crash, and attachments.go lists what must be cleaned up after one.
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
	"example.com/fwd/internal/sys/printable"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	version = 1
	// The file header has the size of a record. It holds the magic, the version, the number of
	// records that follow, and a CRC.
	magic = "fwdflows"
)

// Catalog maps the IDs in flows to listeners and backends.
type Catalog struct {
	Version int `json:"version"`
	// MACs identify the machine that wrote the files.
	MACs     []string   `json:"macs"`
	Services plan.Saved `json:"services"`
	Pools    pool.Saved `json:"pools"`
}

// Store is where a catalog and its flows are kept.
type Store struct {
	catalog, flows string
}

// Persistent returns the store that a clean stop writes. It survives a reboot.
func Persistent(stateDir string) Store {
	return Store{filepath.Join(stateDir, "catalog.json"), filepath.Join(stateDir, "flows")}
}

// Live returns the store that a running fwd keeps up to date in case of a crash.
func Live(socket string) Store {
	return Store{BesideSocket(socket, "catalog.json"), BesideSocket(socket, "flows")}
}

// BesideSocket returns the path of a file that is kept in case of a crash.
func BesideSocket(socket, name string) string {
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
	return atomicfile.WriteFile(s.catalog, append(printable.JSON(data), '\n'))
}

// Save replaces the store with the flows that walk visits, and returns their number.
func (s Store) Save(c Catalog, walk func(visit func([]flowrecord.Record) error) error) (count int, err error) {
	if err := s.writeCatalog(c); err != nil {
		return 0, err
	}
	err = atomicfile.Replace(s.flows, func(file *os.File) error {
		out := bufio.NewWriterSize(file, 1<<20)
		_, _ = out.Write(fileHeader(0)) // Flush reports any error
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

// Reader is an open store that has passed its checks.
type Reader struct {
	Catalog
	File string
	Age  time.Duration
	file *os.File
}

// Open reads the catalog and checks the flow file. It returns nil if there is no flow file.
// Unusable files are renamed, and the error gives the new name.
func (s Store) Open(macs []string) (*Reader, error) {
	atomicfile.Sweep(filepath.Dir(s.flows)) // an interrupted save leaves a large file, and the next save may be months away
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
	_ = os.Rename(s.catalog, s.catalog+unusableSuffix) // the catalog may be missing
	if failed := os.Rename(s.flows, s.flows+unusableSuffix); failed != nil {
		return nil, fmt.Errorf("%s: %w; and it cannot be set aside: %w", s.flows, err, failed)
	}
	return nil, fmt.Errorf("%s: %w; it is set aside as %s", s.flows, err, s.flows+unusableSuffix)
}

const unusableSuffix = ".unusable"

func (r *Reader) check(catalog string, macs []string) error {
	info, err := r.file.Stat()
	if err != nil {
		return err
	}
	var b encoded
	n, _ := io.ReadFull(r.file, b[:]) // n shows a short read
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
		err = json.Unmarshal(data, &r.Catalog)
	}
	r.Age = max(time.Since(info.ModTime()), 0)
	switch {
	case err != nil:
		return fmt.Errorf("its catalog is unreadable: %w", err)
	case r.Version != version:
		return fmt.Errorf("its catalog has format %d, and this fwd reads %d", r.Version, version)
	case !slices.ContainsFunc(r.MACs, func(mac string) bool { return slices.Contains(macs, mac) }):
		return errors.New("it comes from other interfaces or another machine")
	case r.Age > r.Services.LongestTimeout():
		return fmt.Errorf("it is stale: after %s all its flows have timed out", r.Age.Round(time.Second))
	}
	return nil
}

// Restore puts the flows into an engine, and counts those that were damaged.
func (r *Reader) Restore(table flowrecord.Table, stats *flowrecord.RestoreStats) (damaged int, err error) {
	data := make([]byte, 1024*RecordSize)
	var records []flowrecord.Record
	for {
		r.skipHole()
		n, err := io.ReadFull(r.file, data)
		var bad int
		records, bad = Decode(records[:0], data[:n])
		damaged += bad
		if failed := table.Restore(records, r.Age, stats); failed != nil {
			return damaged, failed
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return damaged, nil
		} else if err != nil {
			return damaged, err
		}
	}
}

// skipHole seeks past slots that were never written: a live store is a sparse file.
func (r *Reader) skipHole() {
	if at, err := r.file.Seek(0, io.SeekCurrent); err == nil {
		if _, err := r.file.Seek(at, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			_, _ = r.file.Seek(0, io.SeekEnd)
		}
	}
}

// Close leaves the files where they are.
func (r *Reader) Close() { _ = r.file.Close() }
