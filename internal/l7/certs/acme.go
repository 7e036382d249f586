package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/mholt/acmez/v3/acme"
	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/lasterr"
	"example.com/fwd/internal/sys/panics"
)

const (
	// storageTimeout is the longest that a start or reload waits for the stored certificates.
	storageTimeout = 5 * time.Second
	// watchInterval is how often the storage is searched for what other nodes have written.
	watchInterval = 500 * time.Millisecond
	peerTimeout   = 30 * time.Second
	maxOrders     = 8 // at once
)

// acmeManager obtains and renews the certificates of one store.
type acmeManager struct {
	*config.ACME
	store      *Store
	storage    *storage
	challenges *Challenges
	client     *acme.Client
	orders     chan struct{} // has an entry for each order under way
	register   sync.Mutex    // held while the account is looked up or created
	stop       context.CancelFunc
}

// managedName is one of acme.hosts.
type managedName struct {
	keyFiles
	name    string
	failure lasterr.Value // why the latest attempt to read, obtain or store its certificate failed
	wake    chan struct{}

	// Only keep uses these.
	unsaved []storedFile // issued, but not yet in the storage
	advice  advice
	// quickOrders counts those that each came before the quickUntil that the previous one set.
	quickOrders int
	quickUntil  time.Time
}

// loadACME reads the stored certificates. A failure is left to keep, which reports and retries it.
func (s *Store) loadACME(settings *config.ACME, o *Options) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: config.CertPool(settings.CA)}, IdleConnTimeout: peerTimeout}
	a := &acmeManager{
		ACME: settings, store: s, challenges: o.Challenges, orders: make(chan struct{}, maxOrders), storage: newStorage(settings, o.StateDir),
		client: &acme.Client{Directory: settings.Directory, UserAgent: "fwd", HTTPClient: &http.Client{Transport: transport, Timeout: peerTimeout}},
	}
	previous := map[string]*tls.Certificate{}
	if o.Previous != nil {
		for _, n := range o.Previous.managed {
			previous[n.name] = n.certificate.Load()
		}
	}
	s.acme = a
	for _, host := range settings.Hosts {
		n := &managedName{name: host, keyFiles: keyFiles{KeyPair: a.storage.keyPair(host)}, wake: make(chan struct{}, 1)}
		n.certificate.Store(previous[host])
		s.managed = append(s.managed, n)
	}
	loaded := make(chan struct{})
	go panics.Contain(func() {
		defer close(loaded)
		for _, n := range s.managed {
			if _, err := n.refresh(writerTimeout); errors.Is(err, fs.ErrNotExist) && n.certificate.Load() == nil {
				n.certificate.CompareAndSwap(nil, a.storage.ofAnotherAuthority(n.name))
			}
		}
		s.publish()
	})
	if !concurrent.Await(loaded, storageTimeout) {
		for _, n := range s.managed {
			n.failure.Store(fmt.Errorf("reading %s hangs; check that folder's file system", a.storage.Path))
		}
	}
}

// CheckStored returns an error if a new process would not find a certificate that ACME has
// in use. It reads the storage.
func (s *Store) CheckStored() error {
	if s == nil || s.acme == nil {
		return nil
	}
	settings, fresh, now := *s.acme.ACME, &Store{listed: s.files()}, time.Now()
	settings.StorageDir = s.acme.storage.Path
	fresh.loadACME(&settings, &Options{})
	fresh.publish()
	for _, n := range s.managed {
		if inDate(n.certificate.Load(), now) && !fresh.index.Load().covers(n.name, now) {
			return fmt.Errorf("the certificate for %s cannot be read from %s, so a new process would lose it; mend that, or acme.storage_dir, and reload", n.name, settings.StorageDir)
		}
	}
	return nil
}

// run starts the work in the background, or has it retry at once whatever has failed.
func (a *acmeManager) run() {
	if a.stop != nil {
		for _, n := range a.store.managed {
			if n.failure.Load() != nil {
				concurrent.Notify(n.wake)
			}
		}
		return
	}
	var ctx context.Context
	ctx, a.stop = context.WithCancel(context.Background())
	for _, n := range a.store.managed {
		go a.keep(ctx, n)
	}
	go func() {
		for running := true; running; running = concurrent.Sleep(ctx, watchInterval, nil) {
			panics.Contain(a.watch)
		}
	}()
}

// watch takes up the challenges and certificates that other nodes have stored.
func (a *acmeManager) watch() {
	a.storage.readChallenges()
	for _, n := range a.store.managed {
		before := n.unusable.Load()
		changed, err := a.refresh(n)
		// One that is due already must not cut a pause short, or two nodes could order in turns.
		if changed && time.Now().Before(renewalTime(n.certificate.Load().Leaf)) || err != nil && before == nil {
			concurrent.Notify(n.wake)
		}
	}
}

func (a *acmeManager) refresh(n *managedName) (changed bool, err error) {
	changed, err = n.refresh(0)
	if changed {
		a.store.publish()
	}
	return changed, err
}

// keep looks after one name until ctx ends.
func (a *acmeManager) keep(ctx context.Context, n *managedName) {
	var backoff time.Duration
	for {
		var pause time.Duration
		err := panics.Try(func() (err error) {
			pause, err = a.renewIfDue(ctx, n)
			return err
		})
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			backoff = 0
		} else {
			// Authorities limit the orders that fail, so a refusal is retried more slowly.
			least := time.Second
			if _, refused := errors.AsType[acme.Problem](err); refused || errors.Is(err, errOrdersTooOften) {
				least = time.Minute
			}
			backoff = min(max(2*backoff, least), 60*least)
			pause, err = backoff, a.explain(err)
			a.store.log.Warn("cannot obtain a certificate", zap.String("name", n.name), zap.Error(err), zap.Duration("retry_in", pause))
		}
		n.failure.Store(err)
		if !concurrent.Sleep(ctx, pause, n.wake) {
			return
		}
	}
}

// renewIfDue returns how long the name then needs no care.
func (a *acmeManager) renewIfDue(ctx context.Context, n *managedName) (time.Duration, error) {
	if n.unsaved != nil {
		return 0, a.save(ctx, n)
	}
	stored, err := a.stored(n)
	if err != nil {
		return 0, err
	}
	if stored == nil || !time.Now().Before(n.dueAt(stored)) {
		a.setStaple(n, n.certificate.Load(), nil) // nothing would refresh it while orders fail
		return 0, a.obtain(ctx, n, stored)
	}
	n.failure.Store(nil) // the questions may take long
	next := a.askAuthority(ctx, n)
	return min(next, time.Until(n.dueAt(stored))), nil
}

// stored returns the name's certificate in the storage. It is nil if one must be issued.
func (a *acmeManager) stored(n *managedName) (*x509.Certificate, error) {
	_, err := a.refresh(n)
	if _, bad := errors.AsType[badContent](err); bad || errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if leaf := n.certificate.Load().Leaf; slices.Contains(leaf.DNSNames, n.name) {
		return leaf, nil
	}
	return nil, nil
}

// renewalTime leaves a third of a certificate's life for attempts.
func renewalTime(c *x509.Certificate) time.Time {
	return c.NotAfter.Add(-c.NotAfter.Sub(c.NotBefore) / 3)
}

func (n *managedName) dueAt(c *x509.Certificate) time.Time {
	if c.Equal(n.advice.about) && n.advice.renewAt.Before(renewalTime(c)) {
		return n.advice.renewAt
	}
	return renewalTime(c)
}

// explain adds the remedy to an error.
func (a *acmeManager) explain(err error) error {
	problem, refused := errors.AsType[acme.Problem](err)
	_, unreachable := errors.AsType[*url.Error](err)
	remedy := "see that fwd can read and write " + a.storage.Path
	switch {
	case errors.Is(err, errOrdersTooOften):
		remedy = "check the clock, and that nothing removes files from " + a.storage.Path
	case failedValidation(err):
		remedy = "see that the name leads here, on port 443 or 80, and reload to try again at once"
	case problem.Type == acme.ProblemTypeExternalAccountRequired:
		remedy = "set acme.external_account"
	case refused:
		remedy = "mend what the authority names, and reload to try again at once"
	case unreachable:
		remedy = "check acme.directory and acme.ca_file, and the way to the authority"
	}
	return fmt.Errorf("%w; %s", err, remedy)
}
