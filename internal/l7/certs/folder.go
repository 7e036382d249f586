package certs

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/lasterr"
)

// removalDelay keeps the certificate of a file that is deleted and then written anew.
const removalDelay = time.Second

var errLastCertificate = errors.New("the service's last certificate has been removed from certificates_dir; put one there")

// folder follows which files a certificates_dir has. Each keyFiles follows its own content.
type folder struct {
	path       string
	mayBeEmpty bool
	files      atomic.Pointer[[]*keyFiles] // by name; a new one has no certificate until it has been read
	unusable   lasterr.Value               // why files is not what the folder has

	scanning sync.Mutex
}

// list accepts a nil folder.
func (d *folder) list() []*keyFiles {
	if d == nil || d.files.Load() == nil {
		return nil
	}
	return *d.files.Load()
}

// scan brings the list up to date, and reports whether a certificate has left it.
func (d *folder) scan(log *zap.Logger) (removed bool) {
	d.scanning.Lock()
	defer d.scanning.Unlock()
	pairs, err := config.KeyPairsIn(d.path)
	if err != nil {
		d.unusable.Store(err)
		return false
	}
	known, next := map[string]*keyFiles{}, make([]*keyFiles, len(pairs))
	for _, f := range d.list() {
		known[f.CertFile] = f
	}
	for i, pair := range pairs {
		f := known[pair.CertFile]
		next[i] = f
		if f == nil || f.KeyPair != pair {
			next[i] = &keyFiles{KeyPair: pair}
		}
		if f != nil && f != next[i] { // its key has moved
			next[i].certificate.Store(f.certificate.Load())
		}
		next[i].missingSince.Store(nil)
		delete(known, pair.CertFile)
	}
	mayRemove := d.mayBeEmpty || slices.ContainsFunc(next, (*keyFiles).loaded)
	for _, f := range known {
		f.missingSince.CompareAndSwap(nil, new(time.Now()))
		switch due := time.Since(*f.missingSince.Load()) >= removalDelay; {
		case !f.loaded():
			continue
		case due && mayRemove:
			log.Info("certificate removed", zap.String("file", f.CertFile))
			removed = true
			continue
		case due:
			err = errLastCertificate
		}
		next = append(next, f)
	}
	if len(next) == 0 && !d.mayBeEmpty { // since the configuration was checked
		err = errLastCertificate
	}
	slices.SortFunc(next, func(a, b *keyFiles) int { return strings.Compare(a.CertFile, b.CertFile) })
	d.files.Store(&next)
	d.unusable.Store(err)
	return removed
}
