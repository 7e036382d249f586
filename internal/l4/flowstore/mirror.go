package flowstore

import (
	"math"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/sys/lasterr"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// mirrorPeriod is well below a second, because any connection that has lived for a second must
	// survive a crash.
	mirrorPeriod = 300 * time.Millisecond
	nextSuffix   = ".next"
)

// Mirror keeps a store up to date with an engine's lasting flows. Each flow is written at the
// offset of its slot, so the file never needs compacting. There is no fsync: the file has to
// survive a crash of the process, not of the machine.
type Mirror struct {
	store      Store
	superseded Store
	table      flowrecord.Table
	log        *zap.Logger
	catalog    atomic.Pointer[func() Catalog] // set while the stored one is out of date
	stop, done chan struct{}
	result     lasterr.Value

	file      *os.File
	installed bool     // the file has been renamed over any earlier one
	occupied  []uint64 // a bit for each slot that has a record
	slots     int
	pending   []flowrecord.Record
	data      []byte
}

// NewMirror returns a mirror for a table with the given number of slots. After its first complete
// pass, it removes the superseded store.
func NewMirror(store, superseded Store, table flowrecord.Table, slots int, log *zap.Logger) *Mirror {
	return &Mirror{store: store, superseded: superseded, table: table, slots: slots, occupied: make([]uint64, (slots+63)/64), log: log}
}

// SetCatalog has the catalog rewritten because IDs have changed. It never waits for the disk.
func (m *Mirror) SetCatalog(catalog func() Catalog) { m.catalog.Store(&catalog) }

// Start writes in the background until Stop.
func (m *Mirror) Start() {
	m.stop, m.done = make(chan struct{}), make(chan struct{})
	go func() {
		defer close(m.done)
		for ticker := time.NewTicker(mirrorPeriod); ; {
			m.logResult(m.flush())
			select {
			case <-m.stop:
				return
			case <-ticker.C:
			}
		}
	}()
}

// Stop stops writing and leaves the files in place. Start may be called again.
func (m *Mirror) Stop() {
	if m.stop != nil {
		close(m.stop)
		<-m.done
		m.stop = nil
	}
}

// Close stops the mirror for good.
func (m *Mirror) Close() {
	m.Stop()
	if m.file != nil {
		_ = m.file.Close()
	}
}

// Err returns why the latest pass failed, or nil. It never waits.
func (m *Mirror) Err() error { return m.result.Load() }

func (m *Mirror) logResult(err error) {
	wasFailing := m.Err() != nil
	if err != nil && !wasFailing {
		m.log.Warn("cannot record the flows, so a crash would break NAT connections; forwarding goes on, and so do the attempts", zap.Error(err))
	} else if err == nil && wasFailing {
		m.log.Info("the flows are recorded again")
	}
	m.result.Store(err)
}

func (m *Mirror) flush() error {
	if catalog := m.catalog.Load(); catalog != nil {
		if err := m.store.writeCatalog((*catalog)()); err != nil {
			return err
		}
		m.catalog.CompareAndSwap(catalog, nil)
	}
	if m.file == nil {
		if err := m.create(); err != nil {
			return err
		}
	}
	if err := m.table.Changes(m.writeRecords); err != nil {
		return err
	}
	// Rewriting the header updates the file's mtime, which tells the next start when a crash
	// happened.
	if _, err := m.file.WriteAt(fileHeader(m.slots), 0); err != nil || m.installed {
		return err
	}
	if err := os.Rename(m.file.Name(), m.store.flows); err != nil {
		return err
	}
	m.installed = true
	m.superseded.Remove()
	return nil
}

func (m *Mirror) create() error {
	path := m.store.flows + nextSuffix
	_ = os.Remove(path) // if this fails and it matters, so does OpenFile
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := file.Truncate(int64(m.slots+1) * RecordSize); err != nil {
		_ = file.Close()
		return err
	}
	m.file = file
	return nil
}

// writeRecords writes each run of adjacent slots with one system call. A flow that began and ended
// since the last pass costs no write.
func (m *Mirror) writeRecords(records []flowrecord.Record) error {
	pending := m.pending[:0]
	for _, r := range records {
		if !r.State.Lasting() {
			r.State = 0
		}
		r.Remaining = math.MaxInt64 // later packets do not update the file, so a restored flow gets a full timeout
		if r.State != 0 || m.occupied[r.Slot/64]>>(r.Slot%64)&1 != 0 {
			pending = append(pending, r)
		}
	}
	m.pending = pending
	for len(pending) > 0 {
		n := 1
		for n < len(pending) && pending[n].Slot == pending[0].Slot+uint32(n) {
			n++
		}
		for _, r := range pending[:n] {
			m.occupied[r.Slot/64] |= 1 << (r.Slot % 64)
		}
		m.data = Append(m.data[:0], pending[:n])
		if _, err := m.file.WriteAt(m.data, int64(pending[0].Slot+1)*RecordSize); err != nil {
			return err
		}
		for _, r := range pending[:n] {
			if r.State == 0 {
				m.occupied[r.Slot/64] &^= 1 << (r.Slot % 64)
			}
		}
		pending = pending[n:]
	}
	return nil
}
