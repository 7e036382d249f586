package l7

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/certs"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/l7/proxy"
	"example.com/fwd/internal/policy/acl"
)

// Change is a configuration that is ready to commit. Everything that can fail or wait,
// such as opening sockets, logs and certificates, has been done.
type Change struct {
	cfg       *config.Config
	dryRun    bool
	services  map[string]*service
	pools     map[string]*dispatch.Settings
	listeners map[socketKey]*serviceListener
	opened    []listener.Listener // the new ones, which Discard closes
	created   []string            // the new log files, which Discard removes

	previous          map[string]*service
	previousListeners map[socketKey]*serviceListener
	connIDs           map[*listener.QUIC]*listener.ConnectionIDs
}

func newChange(cfg *config.Config, dryRun bool) *Change {
	return &Change{
		cfg: cfg, dryRun: dryRun, services: map[string]*service{}, pools: map[string]*dispatch.Settings{},
		listeners: map[socketKey]*serviceListener{}, connIDs: map[*listener.QUIC]*listener.ConnectionIDs{},
	}
}

// Prepare opens what cfg needs, while the tier goes on serving and applying views. The
// change must be committed or discarded before another is prepared. After an error
// nothing has changed.
func (t *Tier) Prepare(cfg *config.Config) (*Change, error) {
	c := newChange(cfg, false)
	if err := t.prepare(c); err != nil {
		c.Discard()
		return nil, err
	}
	for name, s := range c.services {
		if previous := c.previous[name]; previous != nil && s.certificates != nil && s.certificates == previous.certificates {
			s.certificates.Reload()
		}
	}
	return c, nil
}

// Commit has the next Apply put a change into effect.
func (t *Tier) Commit(c *Change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.prepared = c
}

// DryRun returns the error that Prepare would. It binds new ports for a moment,
// and creates no file.
func (t *Tier) DryRun(cfg *config.Config) error {
	c := newChange(cfg, true)
	defer c.Discard()
	return t.prepare(c)
}

func (t *Tier) prepare(c *Change) (err error) {
	t.mu.Lock()
	c.previous, c.previousListeners = t.services, t.listeners // a commit replaces these maps, and never changes them
	t.mu.Unlock()
	for i := range c.cfg.Pools {
		if p := &c.cfg.Pools[i]; p.Proxied() {
			c.pools[p.Name], err = dispatch.NewSettings(p)
			if err != nil {
				return err
			}
		}
	}
	for i := range c.cfg.Services {
		if cfg := &c.cfg.Services[i]; cfg.Proxy != nil {
			if err := t.prepareService(c, cfg); err != nil {
				return fmt.Errorf("%s:%d: service %s: %w", cfg.At.File, cfg.At.Line, cfg.Name, err)
			}
		}
	}
	return nil
}

func (t *Tier) prepareService(c *Change, cfg *config.Service) error {
	s, err := newService(cfg, c.previous[cfg.Name], certs.Options{Log: t.options.Log, StateDir: c.cfg.StateDir, Challenges: &t.challenges})
	if err != nil {
		return err
	}
	c.services[cfg.Name] = s
	if cfg.Proxy.AccessLog != "" {
		s.logFile, err = c.openLog(cfg.Proxy.AccessLog)
		if err != nil {
			return err
		}
	}
	var ids *listener.ConnectionIDs
	if cfg.Proxy.HTTP3 != nil {
		ids, err = listener.NewIDGenerator(cfg.Proxy.HTTP3)
		if err != nil {
			return err
		}
	}
	for _, key := range s.sockets() {
		l := c.previousListeners[key]
		if l == nil {
			l = new(serviceListener)
			l.Listener, err = t.listen(c, cfg.Proxy, key, ids)
			if err != nil {
				return err
			}
			c.opened = append(c.opened, l)
		} else if kept, ok := l.Listener.(*listener.QUIC); ok {
			if kept.IDLength() != ids.ConnectionIDLen() {
				return fmt.Errorf("connection IDs on %s cannot change their length in a reload; use fwd upgrade, or restart", key)
			}
			if !bytes.Equal(kept.ResetKey(), t.resetKey(c, cfg.Proxy.HTTP3, key.address)) {
				return fmt.Errorf("the reset_key of %s cannot change in a reload; use fwd upgrade, or restart", key)
			}
			c.connIDs[kept] = ids
		}
		c.listeners[key] = l
	}
	return nil
}

func (c *Change) openLog(path string) (*os.File, error) {
	if c.dryRun {
		return nil, proxy.CheckLogFile(path)
	}
	file, created, err := proxy.OpenLogFile(path)
	if created {
		c.created = append(c.created, path)
	}
	return file, err
}

func (t *Tier) listen(c *Change, cfg *config.ProxyService, key socketKey, ids *listener.ConnectionIDs) (listener.Listener, error) {
	options := listener.Options{Address: key.address, Inherited: t.options.Inherit(key.String()), Log: t.options.Log, Challenges: &t.challenges}
	if options.Inherited != nil {
		defer options.Inherited.Close()
	}
	// The VIP of a packet-tier service is added to the host only after the reload.
	options.FreeBind = slices.ContainsFunc(c.cfg.Services, func(s config.Service) bool {
		return s.Proxy == nil && slices.ContainsFunc(s.Listen, func(l config.Listen) bool { return l.Addr == key.address.Addr() })
	})
	if key.protocol == config.UDP {
		options.ResetKey, options.Alone, options.AwaitPredecessor = t.resetKey(c, cfg.HTTP3, key.address), t.options.Alone, t.options.AwaitPredecessor
		return listener.ListenQUIC(options, ids)
	}
	return listener.ListenTCP(options)
}

// Discard closes what a change has opened, if it is not to be committed.
func (c *Change) Discard() {
	for _, l := range c.opened {
		l.Stop(false)
		<-l.Done()
	}
	for _, s := range c.services {
		proxy.CloseLogFile(s.logFile)
	}
	for _, path := range c.created {
		// A predecessor may have begun to write there meanwhile.
		if info, _ := os.Stat(path); info != nil && info.Size() == 0 {
			_ = os.Remove(path) // an empty file does no harm
		}
	}
}

func (t *Tier) commitPoolsLocked(c *Change) {
	t.settings = c.pools
	for name := range c.pools {
		if t.pools[name] == nil {
			t.pools[name] = dispatch.NewPool(t.options.Eject)
		}
	}
}

func (t *Tier) commitServicesLocked(c *Change, policy *acl.Policy) {
	pools := map[string]dispatch.Target{}
	for name, settings := range c.pools {
		pools[name] = t.pools[name].Under(settings)
	}
	for _, settings := range c.pools {
		if settings.Mirror != nil {
			settings.MirrorTo(pools[settings.Mirror.Pool])
		}
	}
	for l, ids := range c.connIDs {
		l.SetIDs(ids)
	}
	for name, previous := range t.services {
		if c.services[name] == nil {
			t.removed = append(t.removed, previous)
		}
	}
	for _, s := range c.services {
		s.handler.Pools = pools
		if s.logFile != nil {
			s.log.SetFile(s.logFile)
		} else {
			s.log.Pause()
		}
		for _, key := range s.sockets() {
			c.listeners[key].serve(s, policy)
		}
	}
	for key, l := range t.listeners {
		if c.listeners[key] == nil {
			l.Stop(false)
			t.stopping = append(t.stopping, l)
		}
	}
	t.services, t.listeners = c.services, c.listeners
	t.manageACME(c.services)
	t.noteWeaknessesLocked(time.Now())
}
