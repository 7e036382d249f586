package certs

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"slices"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"
	"go.uber.org/zap"

	"example.com/fwd/internal/config"
)

// maxQuickOrders stops a wrong clock, or a storage that forgets, from using up the authority's limits.
const maxQuickOrders = 3

var errOrdersTooOften = errors.New("each new certificate needs replacing at once")

// obtain has a certificate issued in place of old, which may be nil, unless another node does so first.
func (a *acmeManager) obtain(ctx context.Context, n *managedName, old *x509.Certificate) error {
	if time.Now().After(n.quickUntil) {
		n.quickOrders = 0
	} else if n.quickOrders >= maxQuickOrders {
		return errOrdersTooOften
	}
	select {
	case a.orders <- struct{}{}:
		defer func() { <-a.orders }()
	case <-ctx.Done():
		return ctx.Err()
	}
	unlock, err := a.storage.lock(ctx, "issue_cert_"+n.name)
	if err != nil {
		return err
	}
	defer unlock()
	if stored, err := a.stored(n); err != nil || stored != nil && !stored.Equal(old) {
		return err
	}
	key, keyPEM, err := newKey()
	if err != nil {
		return err
	}
	issued, err := a.order(ctx, n, key, old)
	if err != nil {
		return err
	}
	next, err := config.ParseKeyPair(issued.ChainPEM, keyPEM)
	if err != nil {
		return err
	}
	a.store.log.Info("certificate issued", zap.String("name", n.name), zap.Time("not_after", next.Leaf.NotAfter))
	n.quickOrders, n.quickUntil = n.quickOrders+1, time.Now().Add(min(next.Leaf.NotAfter.Sub(next.Leaf.NotBefore)/4, 24*time.Hour))
	// The old key follows the new one, so that the files are a pair between the writes too.
	if previous := n.certificate.Load(); previous != nil {
		oldKey, _ := certmagic.PEMEncodePrivateKey(previous.PrivateKey) // it was read from PEM
		keyPEM = slices.Concat(keyPEM, oldKey)
	}
	n.unsaved = a.storage.certificateFiles(n.name, issued, keyPEM)
	err = a.save(ctx, n) // first, so that a stop cannot lose a certificate that clients have seen
	n.certificate.Store(next)
	a.store.publish()
	return err
}

// save is retried by itself, so that a full disk does not use up the authority's limits.
func (a *acmeManager) save(ctx context.Context, n *managedName) error {
	if err := a.storage.write(ctx, n.unsaved...); err != nil {
		return fmt.Errorf("the new one is in use, but not stored: %w", err)
	}
	n.unsaved = nil
	return nil
}

// order tries one kind of challenge after the other, and reports the failures of all.
func (a *acmeManager) order(ctx context.Context, n *managedName, key crypto.Signer, old *x509.Certificate) (issued acme.Certificate, failures error) {
	account, err := a.account(ctx)
	if err != nil {
		return issued, err
	}
	csr, err := acmez.NewCSR(key, []string{n.name})
	if err != nil {
		return issued, err
	}
	order := acmez.OrderParameters{Account: account, Identifiers: []acme.Identifier{{Type: "dns", Value: n.name}}, CSR: acmez.StaticCSR(csr)}
	// Only the first attempt names its predecessor, since that may be why the authority refuses.
	if n.advice.byARI && n.advice.about.Equal(old) {
		order.Replaces, n.advice.byARI = old, false
	}
	for _, kind := range a.challenges.current.Load().kinds {
		client := acmez.Client{Client: a.client, ChallengeSolvers: map[string]acmez.Solver{kind: a.storage}}
		chains, err := client.ObtainCertificate(ctx, order)
		problem, _ := errors.AsType[acme.Problem](err)
		switch {
		case err == nil && len(chains) > 0:
			return chains[0], nil
		case err == nil:
			err = errors.New("the authority sent no certificate")
		case problem.Type == acme.ProblemTypeAccountDoesNotExist: // the next attempt registers anew
			return issued, errors.Join(errors.New("the authority has forgotten the account"), a.storage.Delete(ctx, a.storage.accountFile(".json")))
		case failedValidation(err):
			err = problem // without the order's URLs
		}
		if failures == nil {
			failures = fmt.Errorf("%s: %w", kind, err)
		} else {
			failures = fmt.Errorf("%w, and %s: %w", failures, kind, err)
		}
		// An authority may also offer only the other kind.
		if _, unreachable := errors.AsType[*url.Error](err); unreachable || problem.Type != "" && !failedValidation(err) {
			break
		}
	}
	return issued, failures
}

func failedValidation(err error) bool {
	problem, _ := errors.AsType[acme.Problem](err)
	_, found := problem.Resource.(acme.Authorization)
	return found
}

// account returns the stored account, and registers one if that is missing or damaged.
func (a *acmeManager) account(ctx context.Context) (account acme.Account, err error) {
	a.register.Lock() // the storage's lock is only polled once a second
	defer a.register.Unlock()
	unlock, err := a.storage.lock(ctx, "register_acme_account")
	if err != nil {
		return account, err
	}
	defer unlock()
	record, recordErr := a.storage.Load(ctx, a.storage.accountFile(".json"))
	keyPEM, keyErr := a.storage.Load(ctx, a.storage.accountFile(".key"))
	if err := cmp.Or(keyErr, recordErr); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return account, err
	}
	key, keyErr := certmagic.PEMDecodePrivateKey(keyPEM)
	if err := json.Unmarshal(record, &account); err == nil && keyErr == nil && account.Status == acme.StatusValid {
		account.PrivateKey = key
		return account, nil
	}
	// The key is stored first, because the authority may bind an external account only once.
	if keyErr != nil {
		key, keyPEM, err = newKey()
		if err == nil {
			err = cmp.Or(a.storage.Delete(ctx, a.storage.accountFile(".json")), a.storage.Store(ctx, a.storage.accountFile(".key"), keyPEM))
		}
		if err != nil {
			return account, err
		}
	}
	return a.newAccount(ctx, key)
}

func (a *acmeManager) newAccount(ctx context.Context, key crypto.Signer) (acme.Account, error) {
	account := acme.Account{TermsOfServiceAgreed: true, PrivateKey: key}
	if a.Email != "" {
		account.Contact = []string{"mailto:" + a.Email}
	}
	if e := a.ExternalAccount; e != nil {
		if err := account.SetExternalAccountBinding(ctx, a.client, acme.EAB{KeyID: e.KeyID, MACKey: base64.RawURLEncoding.EncodeToString(e.Key)}); err != nil {
			return account, err
		}
	}
	account, err := a.client.NewAccount(ctx, account)
	if err != nil {
		return account, fmt.Errorf("registering an account: %w", err)
	}
	return account, a.storage.Store(ctx, a.storage.accountFile(".json"), toJSON(account))
}

func newKey() (crypto.Signer, []byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	encoded, err := certmagic.PEMEncodePrivateKey(key)
	return key, encoded, err
}
