package etcd

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/fwd/internal/config"
)

const (
	// leaseTime is how long a report outlives its node.
	leaseTime = 10 * time.Second
	// heartbeat is how often a node looks at its report, and so finds a silent member.
	heartbeat = 2 * time.Second
	farewell  = time.Second
)

// session is a follower's time with one member.
type session struct {
	*follower
	*store
	name    string
	lease   clientv3.LeaseID
	wroteAt int64 // etcd's revision, when the report was last written
	empty   bool
	usurped int // heartbeats in a row at which the report was another process's
}

// attend follows one member until something fails. It starts from what is newest
// and never from where it left off, so a compaction or a restore loses nothing.
func (f *follower) attend(ctx context.Context, settings *config.Etcd, endpoint string) error {
	// The client outlives ctx for the farewell, but a stop must not wait for a login.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	detach := context.AfterFunc(ctx, end)
	store, err := dial(life, settings, endpoint)
	if detach(); err != nil {
		return err
	}
	defer store.close()
	s := &session{follower: f, store: store, name: nodeName(settings)}
	if err := s.fetch(ctx); err != nil {
		return err
	}
	lease, err := s.client.Grant(ctx, int64(leaseTime.Seconds()))
	if err != nil {
		return err
	}
	s.lease = lease.ID
	if err = s.watch(ctx); ctx.Err() != nil {
		s.leave(life)
	}
	return err
}

func (s *session) watch(ctx context.Context) error {
	// Not KeepAliveOnce: the client logs in for each stream that it opens, and
	// each login costs etcd a bcrypt hash and a write to its log.
	renewals, err := s.client.KeepAlive(ctx, s.lease)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	// Watch itself waits for the member, which the heartbeat must be free to give up on.
	opened, from := make(chan clientv3.WatchChan, 1), s.revision+1
	go func() { opened <- s.client.Watch(ctx, s.versionKeys(), clientv3.WithPrefix(), clientv3.WithRev(from)) }()
	var changes clientv3.WatchChan
	ticker := time.NewTicker(heartbeat)
	defer ticker.Stop()
	err = s.publish(ctx)
	for err == nil {
		s.describe()
		select {
		case <-ctx.Done():
			err = ctx.Err()
		case changes = <-opened:
		case change, open := <-changes:
			if err = change.Err(); err == nil && open {
				err = s.fetch(ctx)
			} else {
				err = cmp.Or(err, errors.New("it ended the watch"))
			}
		case _, held := <-renewals:
			if !held {
				err = errors.New("it did not renew this node's lease")
			}
		case <-s.reported:
			err = s.publish(ctx)
		case <-ticker.C:
			err = s.restoreReport(ctx)
		}
	}
	return err
}

func (s *session) fetch(ctx context.Context) error {
	v, err := s.newest(ctx)
	if s.empty = v.Number == 0; !s.empty {
		s.offer(v)
	}
	return err
}

func (s *session) publish(ctx context.Context) error {
	s.mu.Lock()
	report := s.report
	s.mu.Unlock()
	report.Node = s.name
	value, err := json.Marshal(storedReport{format, report})
	if err != nil {
		return err
	}
	written, err := s.client.Put(ctx, s.nodeKeys()+s.name, string(value), clientv3.WithLease(s.lease))
	if err == nil {
		s.wroteAt = written.Header.Revision
	}
	return err
}

// errRestored ends a session that has outlived a restore. Its lease is in the
// backup, and the client resumes the watch at a revision that has yet to come.
var errRestored = errors.New("it has gone back to an earlier revision")

// restoreReport writes only if the report is gone or another's, so an idle fleet adds nothing to etcd's history.
func (s *session) restoreReport(ctx context.Context) error {
	found, err := s.client.Get(ctx, s.nodeKeys()+s.name)
	switch {
	case err != nil:
		return err
	case found.Header.Revision < s.revision:
		return errRestored
	case len(found.Kvs) == 0:
	case found.Kvs[0].Lease != int64(s.lease):
		s.usurped++
	case found.Kvs[0].ModRevision < s.wroteAt: // other clients' writes may have raised the revision again
		return errRestored
	default:
		s.usurped = 0
		return nil
	}
	return s.publish(ctx)
}

func (s *session) describe() {
	problem := ""
	if s.empty {
		problem = errEmpty(s.store.settings).Error()
	} else if s.usurped > 1 { // once may be a predecessor's last word
		problem = fmt.Sprintf("another node also reports as %q; give each its own etcd.node", s.name)
	}
	s.setState(s.store.endpoint, problem)
}

func (s *session) leave(ctx context.Context) {
	s.mu.Lock()
	stay := s.stay
	s.mu.Unlock()
	if !stay {
		ctx, cancel := context.WithTimeout(ctx, farewell)
		defer cancel()
		_, _ = s.client.Revoke(ctx, s.lease) // or else it runs out
	}
}
