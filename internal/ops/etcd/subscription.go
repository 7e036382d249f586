package etcd

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/concurrent"
)

// firstAnswerTimeout is how long a node that started from its last good copy waits for
// etcd before it attracts traffic anyway.
const firstAnswerTimeout = 3 * time.Second

// Subscription keeps a running node on the newest version in etcd. Only Status may be
// called concurrently with another method. It is nil if the node's own file has the pools and services.
type Subscription struct {
	log      *zap.Logger
	cfg      *config.Config
	follower *follower // nil until Start
	apply    func(Version) error
	onAnswer func()
	pools    *pool.Manager
	endTrial func() // of the version in force

	mu      sync.Mutex // guards changes to the fields below, for Status
	inForce Version
	newest  Version
	refusal string // why newest is not in force
	saveErr error  // why inForce could not be saved as the last good copy
}

// Subscribe adds the shared keys to a node's configuration, if that has an etcd key.
func Subscribe(ctx context.Context, node *config.Config, log *zap.Logger) (s *Subscription, cfg *config.Config, err error) {
	if node.Etcd == nil {
		return nil, node, nil
	}
	err = findStartVersion(ctx, node, func(v Version, joined *config.Config) error {
		s, cfg = &Subscription{log: log, inForce: v, endTrial: func() {}}, joined
		return nil
	})
	return s, cfg, err
}

// FallBack looks for a version that configure accepts, after the first choice did not suit
// the host.
func (s *Subscription) FallBack(ctx context.Context, node *config.Config, configure func(*config.Config) error) error {
	return findStartVersion(ctx, node, func(v Version, joined *config.Config) error {
		s.inForce = v
		return configure(joined)
	})
}

// Join adds the shared keys in force to a newly read file of the node's.
func (s *Subscription) Join(node *config.Config) (*config.Config, error) {
	if s == nil {
		return node, nil
	}
	return s.inForce.For(node)
}

// Configure must be called with each configuration that the node applies.
func (s *Subscription) Configure(cfg *config.Config) {
	if s == nil {
		return
	}
	s.cfg = cfg
	if s.follower != nil {
		s.follower.Configure(cfg.Etcd)
	}
}

// Start begins to follow etcd. It must come after the take-over, because until then the
// last good copy and the report may be a predecessor's. apply must put a version in force
// whole, or change nothing. onAnswer is called once etcd has answered or
// firstAnswerTimeout has passed. It may be called repeatedly, and from any goroutine.
func (s *Subscription) Start(apply func(Version) error, pools *pool.Manager, onAnswer func()) {
	s.apply, s.pools, s.onAnswer, s.newest = apply, pools, onAnswer, s.inForce
	time.AfterFunc(firstAnswerTimeout, onAnswer)
	s.follower = follow(s.cfg.Etcd, s.inForce, s.log)
}

// Stop withdraws the node's report, unless a successor is to take it over.
func (s *Subscription) Stop(hasSuccessor bool) { s.follower.Stop(hasSuccessor) }

// Versions delivers the versions to pass to Receive.
func (s *Subscription) Versions() <-chan Version {
	if s == nil {
		return nil
	}
	return s.follower.versions
}

// Receive applies a version that is new to the node.
func (s *Subscription) Receive(v Version) {
	defer s.onAnswer()
	if !v.same(s.newest) {
		s.tryApply(v)
	}
}

// RetryRefused tries a refused version again. Call it after a reload, which may have
// supplied what the version lacked.
func (s *Subscription) RetryRefused() {
	if s != nil && s.refusal != "" {
		s.tryApply(s.newest)
	}
}

func (s *Subscription) tryApply(v Version) {
	s.endTrial()
	start, trial := time.Now(), s.pools.NewTrial()
	err := s.apply(v)
	if errors.Is(err, admin.ErrStopping) {
		return // the next process asks etcd for itself
	}
	s.noteResult(v, err)
	report := newReport(s.inForce, v, s.refusal)
	if err != nil {
		s.log.Error("version refused; the previous configuration stays", zap.Int("version", v.Number), zap.Error(err))
		s.follower.Report(report)
		return
	}
	s.log.Info("applied a version from etcd", zap.Int("version", v.Number), zap.Duration("took", time.Since(start)))
	_ = s.SaveLastGood() // it is logged, and in the status
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { s.reportTrial(ctx, report, trial) })
	s.endTrial = func() { cancel(); running.Wait() }
}

// reportTrial keeps the report up to date until no backend fails because of the version.
func (s *Subscription) reportTrial(ctx context.Context, r Report, trial *pool.Trial) {
	for pause := pollInterval; ctx.Err() == nil; pause = min(2*pause, time.Second) {
		failures, undecided := trial.Results()
		r.Failing, r.Checking = shorten(strings.Join(failures, "\n")), undecided
		s.follower.Report(r)
		if len(failures) == 0 && !undecided {
			return
		}
		concurrent.Sleep(ctx, pause, nil)
	}
}

func (s *Subscription) noteResult(v Version, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.newest, s.refusal = v, ""
	if err != nil {
		s.refusal = err.Error()
	} else {
		s.inForce = v
	}
}

// SaveLastGood stores the version in force, which the next process starts from.
func (s *Subscription) SaveLastGood() error {
	if s == nil {
		return nil
	}
	err := saveLastGood(s.cfg, s.inForce)
	if err != nil {
		s.log.Warn("a restart would begin with an older version, or need etcd", zap.Error(err))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.saveErr = err
	return err
}

// Status describes the subscription. It returns nil for a nil Subscription.
func (s *Subscription) Status() *admin.Etcd {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	status := &admin.Etcd{InForce: s.inForce.Number, Seen: s.newest.Number, Refusal: s.refusal}
	status.Node, status.Endpoint, status.Problem = s.follower.State()
	if status.Problem == "" && s.saveErr != nil {
		status.Problem = s.saveErr.Error()
	}
	return status
}
