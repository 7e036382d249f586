package l7

import (
	"crypto/rand"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/sys/wholefile"
)

const resetSecretFile, resetSecretSize = "quic-reset.key", 32

// resetKey returns the key of a QUIC listener's stateless resets. No two listeners of a
// node may share one, or each would give away the other's tokens (RFC 9000, section 21.11).
func (t *Tier) resetKey(c *Change, settings *config.HTTP3, address netip.AddrPort) []byte {
	if settings.ResetKey != nil {
		return listener.KeyedHash(settings.ResetKey, []byte(address.String()))
	}
	if t.resetSecret == nil && !c.dryRun {
		host, _ := os.Hostname() // for nodes whose state_dir was copied from one image
		t.resetSecret = listener.KeyedHash(t.loadResetSecret(filepath.Join(c.cfg.StateDir, resetSecretFile)), []byte(host))
	}
	return listener.KeyedHash(t.resetSecret, []byte(address.String()))
}

// loadResetSecret makes a new secret if it must. Serving does not depend on storing it.
func (t *Tier) loadResetSecret(path string) []byte {
	secret, _ := wholefile.Read(path, resetSecretSize, time.Second) // an unreadable one is replaced
	if len(secret) == resetSecretSize {
		return secret
	}
	secret = make([]byte, resetSecretSize)
	rand.Read(secret)
	if err := atomicfile.WriteFile(path, secret); err != nil {
		t.options.Log.Warn("after a crash, HTTP/3 clients would wait for their idle timeout; mend state_dir, and run `fwd upgrade`", zap.Error(err))
	}
	return secret
}
