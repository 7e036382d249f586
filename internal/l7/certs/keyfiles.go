package certs

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/lasterr"
	"example.com/fwd/internal/sys/wholefile"
)

// writerTimeout is how long the first read waits for a file to be closed.
const writerTimeout = time.Second

// keyFiles is a certificate and its key on disk. While the files are unusable, as they are
// when only one has been written, the last good pair stays in use.
type keyFiles struct {
	config.KeyPair
	certificate atomic.Pointer[tls.Certificate]
	unusable    lasterr.Value // why the files are not what certificate was read from
	// missingSince is set once its folder no longer has it.
	missingSince atomic.Pointer[time.Time]

	mu       sync.Mutex // guards the fields below, and is held while the files are read
	lastStat [2]os.FileInfo
	upToDate bool
}

func (f *keyFiles) loaded() bool { return f.certificate.Load() != nil }

// badContent is the error of files that can be read, but will never serve.
type badContent struct{ error }

// refresh reads the files if they have changed, or if the last attempt failed.
func (f *keyFiles) refresh(wait time.Duration) (changed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, path := range []string{f.CertFile, f.KeyFile} {
		info, _ := os.Stat(path) // read reports the error
		f.upToDate = f.upToDate && wholefile.Unchanged(f.lastStat[i], info)
		f.lastStat[i] = info
	}
	if f.upToDate || f.missingSince.Load() != nil {
		return false, nil
	}
	next, err := f.read(wait)
	if err != nil {
		err = fmt.Errorf("%s: %w", f.CertFile, err)
	}
	if !errors.Is(err, wholefile.ErrBeingWritten) {
		f.unusable.Store(err)
	}
	if err != nil {
		return false, err
	}
	f.upToDate = true
	f.certificate.Store(next)
	return true, nil
}

// read refuses a file that is being written, because a chain that is cut off still parses.
func (f *keyFiles) read(wait time.Duration) (*tls.Certificate, error) {
	chain, chainErr := wholefile.Read(f.CertFile, config.MaxFileSize, wait)
	key, keyErr := wholefile.Read(f.KeyFile, config.MaxFileSize, wait)
	if err := cmp.Or(chainErr, keyErr); err != nil {
		return nil, err
	}
	next, err := config.ParseKeyPair(chain, key)
	if err != nil {
		return nil, badContent{err}
	}
	now := time.Now()
	if err = config.CheckDates(next.Leaf, now); err == nil || !inDate(f.certificate.Load(), now) {
		return next, nil
	}
	err = fmt.Errorf("the certificate %w; replace it, or check the clock", err)
	if now.After(next.Leaf.NotAfter) {
		err = badContent{err}
	}
	return nil, err
}

// inDate accepts nil, which is not.
func inDate(c *tls.Certificate, now time.Time) bool {
	return c != nil && !now.Before(c.Leaf.NotBefore) && !now.After(c.Leaf.NotAfter)
}
