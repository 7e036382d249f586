package certs

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/logqueue"
)

// certmagic's file locks use the logger that Default points to, which writes straight to
// standard error and so may block.
func init() {
	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "msg"})
	*certmagic.Default.Logger = *zap.New(zapcore.NewCore(encoder, zapcore.AddSync(logqueue.Standard{}), zap.InfoLevel))
}

// challengeLife is when a stored challenge counts as left over from a crash.
const challengeLife = 10 * time.Minute

var layout = certmagic.StorageKeys

// storage is one authority's part of acme.storage_dir, with certmagic's layout and locks.
// It is an acmez.Solver, which opens a challenge by storing it for every node to answer.
type storage struct {
	certmagic.FileStorage
	issuer, email string
	shared        bool

	reading sync.Mutex // held while open is replaced
	open    atomic.Pointer[[]acme.Challenge]
}

type storedFile struct {
	key     string
	content []byte
}

func newStorage(settings *config.ACME, stateDir string) *storage {
	s := &storage{
		FileStorage: certmagic.FileStorage{Path: cmp.Or(settings.StorageDir, filepath.Join(stateDir, "acme"))},
		issuer:      (&certmagic.ACMEIssuer{CA: settings.Directory}).IssuerKey(), email: cmp.Or(settings.Email, "default"), shared: settings.StorageDir != "",
	}
	s.open.Store(new([]acme.Challenge))
	return s
}

func (s *storage) keyPair(name string) config.KeyPair { return s.keyPairOf(s.issuer, name) }

func (s *storage) keyPairOf(issuer, name string) config.KeyPair {
	return config.KeyPair{CertFile: s.Filename(layout.SiteCert(issuer, name)), KeyFile: s.Filename(layout.SitePrivateKey(issuer, name))}
}

// ofAnotherAuthority returns a good certificate from before a change of acme.directory, or nil.
func (s *storage) ofAnotherAuthority(name string) (newest *tls.Certificate) {
	issuers, _ := os.ReadDir(s.Filename(path.Dir(layout.CertsPrefix(s.issuer)))) // there may be none
	for _, issuer := range issuers {
		files := keyFiles{KeyPair: s.keyPairOf(issuer.Name(), name)}
		if c, _ := files.read(0); inDate(c, time.Now()) && (newest == nil || c.Leaf.NotBefore.After(newest.Leaf.NotBefore)) {
			newest = c
		}
	}
	return newest
}

func (s *storage) certificateFiles(name string, issued acme.Certificate, key []byte) []storedFile {
	return []storedFile{
		{layout.SitePrivateKey(s.issuer, name), key},
		{layout.SiteCert(s.issuer, name), issued.ChainPEM},
		{layout.SiteMeta(s.issuer, name), toJSON(certmagic.CertificateResource{SANs: []string{name}, IssuerData: toJSON(issued)})},
	}
}

func (s *storage) accountFile(extension string) string {
	user, _, _ := strings.Cut(s.email, "@")
	return path.Join("acme", layout.Safe(s.issuer), "users", layout.Safe(s.email), layout.Safe(user)+extension)
}

func (s *storage) challengeFolder() string {
	return path.Join("acme", layout.Safe(s.issuer), "challenge_tokens")
}

func (s *storage) challengeFile(c acme.Challenge) string {
	return path.Join(s.challengeFolder(), layout.Safe(c.Identifier.Value)+".json")
}

func (s *storage) write(ctx context.Context, files ...storedFile) error {
	for _, f := range files {
		if err := s.Store(ctx, f.key, f.content); err != nil {
			return err
		}
	}
	return nil
}

func (s *storage) lock(ctx context.Context, name string) (unlock func(), err error) {
	return func() { _ = s.Unlock(ctx, name) }, s.Lock(ctx, name) // a lock that stays goes stale
}

// Present implements acmez.Solver.
func (s *storage) Present(ctx context.Context, c acme.Challenge) error {
	if err := s.Store(ctx, s.challengeFile(c), toJSON(c)); err != nil {
		return err
	}
	s.readChallenges()
	if s.shared { // the authority may reach another node, which must have seen it by then
		concurrent.Sleep(ctx, 4*watchInterval, nil)
	}
	return ctx.Err()
}

// CleanUp implements acmez.Solver.
func (s *storage) CleanUp(ctx context.Context, c acme.Challenge) error {
	defer s.readChallenges()
	return s.Delete(ctx, s.challengeFile(c))
}

// readChallenges skips what it cannot read. The node that ordered then reports the failure.
func (s *storage) readChallenges() {
	s.reading.Lock()
	defer s.reading.Unlock()
	var open []acme.Challenge
	folder := s.Filename(s.challengeFolder())
	entries, _ := os.ReadDir(folder)
	for _, entry := range entries {
		if info, err := entry.Info(); err != nil || !info.Mode().IsRegular() || time.Since(info.ModTime()) > challengeLife {
			continue
		}
		var c acme.Challenge
		data, _ := os.ReadFile(filepath.Join(folder, entry.Name()))
		if err := json.Unmarshal(data, &c); err == nil {
			open = append(open, c)
		}
	}
	s.open.Store(&open)
}

func toJSON[T acme.Account | acme.Challenge | acme.Certificate | certmagic.CertificateResource](record T) []byte {
	data, _ := json.Marshal(record) // these types cannot fail
	return data
}
