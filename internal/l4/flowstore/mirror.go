package flowstore

import (
	"math"
	"os"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/worker/flowrecord"
)

const (
	// mirrorPeriod leaves time to spare within the second that a connection
	// must have lived to survive a crash.
	mirrorPeriod = 300 * time.Millisecond
	nextSuffix   = ".next"
)

// Mirror keeps a store in step with an engine's lasting flows. Each has the
// record at its own slot, so the file never needs compacting. Nothing is synced:
// the file is for the death of the process, not of the machine.
type Mirror struct {
	store      Store
	superseded Store
	table      flowrecord.Table
	log        *zap.Logger
	catalog    atomic.Pointer[func() Catalog] // set while the stored one is out of date
	stop, done chan struct{}

	file      *os.File
	installed bool     // the file has taken the place of any earlier one
	occupied  []uint64 // a bit for each slot that has a record
	slots     int
	pending   []flowrecord.Record
	data      []byte
	failing   bool
}

// NewMirror returns a mirror for an engine with so many slots. Once it is
// complete, it removes the store that it supersedes.
func NewMirror(store, superseded Store, table flowrecord.Table, slots int, log *zap.Logger) *Mirror {
	return &Mirror{store: store, superseded: superseded, table: table, slots: slots, occupied: make([]uint64, (slots+63)/64), log: log}
}

// SetCatalog says that IDs have changed. It never waits for the disk.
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

// Stop leaves the files as they are. Start may follow.
func (m *Mirror) Stop() {
	if m.stop != nil {
		close(m.stop)
		<-m.done
		m.stop = nil
	}
}

// Close stops the mirror for good.
func (m *Mirror) Close() {
	if m.Stop(); m.file != nil {
		_ = m.file.Close()
	}
}

func (m *Mirror) logResult(err error) {
	if err != nil && !m.failing {
		m.log.Warn("cannot record the flows, so a crash would break NAT connections; forwarding goes on, and so do the attempts", zap.Error(err))
	} else if err == nil && m.failing {
		m.log.Info("the flows are recorded again")
	}
	m.failing = err != nil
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
	// Writing the header again dates the file, and so the crash.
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
	_ = os.Remove(path) // if that matters, creating it fails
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

// writeRecords writes each run of neighbouring slots at once. A flow that came and went
// since the last time costs no write.
func (m *Mirror) writeRecords(records []flowrecord.Record) error {
	pending := m.pending[:0]
	for _, r := range records {
		if !r.State.Lasting() {
			r.State = 0
		}
		if r.Remaining = math.MaxInt64; r.State != 0 || m.occupied[r.Slot/64]>>(r.Slot%64)&1 != 0 {
			pending = append(pending, r) // later packets are not recorded, so its timeout starts anew
		}
	}
	for m.pending = pending; len(pending) > 0; {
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
