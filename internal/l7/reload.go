package l7

import (
	"fmt"
	"os"
	"slices"

	"github.com/quic-go/quic-go"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/dispatch"
	"example.com/fwd/internal/l7/listener"
	"example.com/fwd/internal/l7/proxy"
	"example.com/fwd/internal/policy/acl"
)

// change is a configuration with everything acquired that could be refused.
type change struct {
	cfg       *config.Config
	openLog   func(path string) (*os.File, error)
	services  map[string]*service
	pools     map[string]*dispatch.Settings
	listeners map[socket]*serviceRules
	opened    []listener.Listener
	ids       map[*listener.QUIC]quic.ConnectionIDGenerator
}

func newChange(cfg *config.Config, openLog func(string) (*os.File, error)) *change {
	return &change{
		cfg: cfg, openLog: openLog, services: map[string]*service{}, pools: map[string]*dispatch.Settings{},
		listeners: map[socket]*serviceRules{}, ids: map[*listener.QUIC]quic.ConnectionIDGenerator{},
	}
}

// Prepare opens what cfg needs, for the next Follow. After an error nothing has changed.
func (t *Tier) Prepare(cfg *config.Config) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.prepared != nil {
		t.prepared.discard()
		t.prepared = nil
	}
	c := newChange(cfg, proxy.Open)
	if err := t.prepare(c); err != nil {
		c.discard()
		return err
	}
	t.prepared = c
	return nil
}

// Vet finds why Prepare would fail. It binds new ports for a moment, and creates no file.
func (t *Tier) Vet(cfg *config.Config) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := newChange(cfg, func(path string) (*os.File, error) { return nil, proxy.Check(path) })
	defer c.discard()
	return t.prepare(c)
}

func (t *Tier) prepare(c *change) (err error) {
	for i := range c.cfg.Pools {
		if p := &c.cfg.Pools[i]; p.HTTP != nil {
			if c.pools[p.Name], err = dispatch.NewSettings(p); err != nil {
				return err
			}
		}
	}
	for i := range c.cfg.Services {
		if cfg := &c.cfg.Services[i]; cfg.HTTP != nil {
			if err := t.prepareService(c, cfg); err != nil {
				return fmt.Errorf("%s:%d: service %s: %w", cfg.At.File, cfg.At.Line, cfg.Name, err)
			}
		}
	}
	return nil
}

func (t *Tier) prepareService(c *change, cfg *config.Service) error {
	s, err := newService(cfg, t.services[cfg.Name], &t.options)
	if err != nil {
		return err
	}
	if c.services[cfg.Name] = s; cfg.HTTP.AccessLog != "" {
		if s.logFile, err = c.openLog(cfg.HTTP.AccessLog); err != nil {
			return err
		}
	}
	var ids quic.ConnectionIDGenerator
	if cfg.HTTP.HTTP3 != nil {
		if ids, err = listener.ConnectionIDs(cfg.HTTP.HTTP3); err != nil {
			return err
		}
	}
	for _, at := range s.sockets() {
		l := t.listeners[at]
		if l == nil {
			l = new(serviceRules)
			if l.Listener, err = t.listen(c.cfg, at, ids); err != nil {
				return err
			}
			c.opened = append(c.opened, l)
		} else if kept, ok := l.Listener.(*listener.QUIC); ok {
			if kept.IDLength() != ids.ConnectionIDLen() {
				return fmt.Errorf("connection IDs on %s cannot change their length in a reload; use fwd upgrade, or restart", at)
			}
			c.ids[kept] = ids
		}
		c.listeners[at] = l
	}
	return nil
}

func (t *Tier) listen(cfg *config.Config, at socket, ids quic.ConnectionIDGenerator) (listener.Listener, error) {
	options := listener.Options{Address: at.address, Inherited: t.options.Inherit(at.String()), Log: t.options.Log}
	if options.Inherited != nil {
		defer options.Inherited.Close()
	}
	// A packet service's address comes to the host only once the file is in force.
	options.Absent = slices.ContainsFunc(cfg.Services, func(s config.Service) bool {
		return s.HTTP == nil && slices.ContainsFunc(s.Listen, func(l config.Listen) bool { return l.Addr == at.address.Addr() })
	})
	if at.protocol == config.UDP {
		return listener.ListenQUIC(options, ids)
	}
	return listener.ListenTCP(options)
}

func (c *change) discard() {
	for _, l := range c.opened {
		l.Stop(false)
		<-l.Done()
	}
	for _, s := range c.services {
		proxy.Release(s.logFile)
	}
}

func (t *Tier) commitPools(c *change) {
	for _, p := range t.pools {
		p.unused = true
	}
	for name, settings := range c.pools {
		if t.pools[name] == nil {
			t.pools[name] = &usedPool{Pool: dispatch.NewPool(t.options.Eject)}
		}
		t.pools[name].settings, t.pools[name].unused = settings, false
	}
}

func (t *Tier) commitServices(c *change, policy *acl.Policy) {
	pools := map[string]*dispatch.Pool{}
	for name := range c.pools {
		pools[name] = t.pools[name].Pool
	}
	for l, ids := range c.ids {
		l.UseIDs(ids)
	}
	for name, last := range t.services {
		next := c.services[name]
		if next == nil {
			t.departed = append(t.departed, last)
		}
		if next == nil || next.certificates != last.certificates {
			last.stopACME()
		} else if next.certificates != nil {
			next.certificates.Refresh()
		}
	}
	challenge := c.startACME()
	for _, s := range c.services {
		if s.handler.Pools = pools; s.certificates == nil {
			s.handler.Challenge = challenge
		}
		if s.logFile != nil {
			s.log.Use(s.logFile)
		} else {
			s.log.Pause()
		}
		for _, at := range s.sockets() {
			c.listeners[at].serve(s, policy)
		}
	}
	for at, l := range t.listeners {
		if c.listeners[at] == nil {
			l.Stop(false)
			t.stopping = append(t.stopping, l)
		}
	}
	t.services, t.listeners = c.services, c.listeners
}
