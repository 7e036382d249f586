package control

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/etcd"
)

// stalePatience is how long a node that started from its copy waits for etcd
// before it draws traffic all the same.
const stalePatience = 3 * time.Second

var errRollbackOfOneNode = errors.New("this node's pools and services come from etcd; use `fwd rollback --fleet -c FILE`, or name a revision of the node's own file")

// subscription is a node's part in a configuration from etcd.
type subscription struct {
	follower *etcd.Follower // nil until the node forwards
	inForce  etcd.Version
	newest   etcd.Version
	refusal  string // why newest is not in force
	unkept   error  // why inForce has no copy
	heard    func() // releases the hold of the start
}

// subscribe adds the shared keys to a file that has etcd.
func (b *balancer) subscribe(ctx context.Context, node *config.Config) (cfg *config.Config, err error) {
	if node.Etcd == nil {
		return node, nil
	}
	err = etcd.First(ctx, node, func(v etcd.Version, joined *config.Config) error {
		b.etcd, cfg = &subscription{inForce: v, heard: func() {}}, joined
		return nil
	})
	return cfg, err
}

// adoptFirst falls back on other versions if the first does not suit the host.
func (b *balancer) adoptFirst(cfg *config.Config) error {
	err := b.adopt(cfg)
	if err == nil || b.etcd == nil || b.predecessor != nil {
		return err
	}
	return etcd.First(context.Background(), cfg, func(v etcd.Version, joined *config.Config) error {
		b.etcd.inForce = v
		return b.adopt(joined)
	})
}

// follow comes after the take-over: until then the copy and the report may be a predecessor's.
func (b *balancer) follow() {
	s := b.etcd
	if s == nil {
		return
	}
	if b.predecessor == nil {
		s.heard = b.holds.add("asking etcd for the newest version")
		time.AfterFunc(stalePatience, s.heard)
	}
	s.newest = s.inForce
	s.follower = etcd.Follow(b.cfg.Etcd, s.inForce, b.Log)
	b.onStop(func() { s.follower.Stop(b.guest && b.fatal == nil) })
	_ = b.keepCopy() // it is logged, and in the status
}

func (s *subscription) versions() <-chan etcd.Version {
	if s == nil {
		return nil
	}
	return s.follower.Versions()
}

func (s *subscription) configure(settings *config.Etcd) {
	if s != nil && s.follower != nil {
		s.follower.Configure(settings)
	}
}

func (b *balancer) receive(v etcd.Version) {
	defer b.etcd.heard()
	if !v.Same(b.etcd.newest) {
		b.applyVersion(v)
	}
}

// retryRefused follows a reload, which may have supplied what the newest version lacked.
func (b *balancer) retryRefused() {
	if b.etcd != nil && b.etcd.refusal != "" {
		b.applyVersion(b.etcd.newest)
	}
}

// applyVersion applies v whole, or changes nothing and reports why. The node's
// own keys stay as they are, whatever its file now says.
func (b *balancer) applyVersion(v etcd.Version) {
	s, began := b.etcd, time.Now()
	cfg, err := v.For(b.cfg)
	if err == nil {
		err = b.syncNetwork()
	}
	if err == nil {
		err = b.adopt(cfg)
	}
	if s.newest, s.refusal = v, ""; err != nil {
		s.refusal = err.Error()
		b.applied.Refused++
		b.Log.Error("version refused; the previous configuration stays", zap.Int("version", v.Number), zap.Error(err))
	} else {
		b.update()
		s.inForce = v
		b.applied.Reloads++
		b.Log.Info("applied a version from etcd", zap.Int("version", v.Number), zap.Duration("took", time.Since(began)))
		_ = b.keepCopy() // it is logged, and in the status
	}
	b.applied.LastError = s.refusal
	s.follower.Report(s.inForce, v, s.refusal)
}

// keepCopy also guards an upgrade, whose new process starts from the copy.
func (b *balancer) keepCopy() error {
	s := b.etcd
	if s == nil {
		return nil
	}
	if s.unkept = etcd.Keep(b.cfg, s.inForce); s.unkept != nil {
		b.Log.Warn("a restart would begin with an older version, or need etcd", zap.Error(s.unkept))
	}
	return s.unkept
}

func (s *subscription) status() *admin.Etcd {
	if s == nil {
		return nil
	}
	status := &admin.Etcd{Version: s.inForce.Number, Newest: s.newest.Number, Refusal: s.refusal}
	if status.Node, status.Endpoint, status.Problem = s.follower.State(); status.Problem == "" && s.unkept != nil {
		status.Problem = s.unkept.Error()
	}
	return status
}
