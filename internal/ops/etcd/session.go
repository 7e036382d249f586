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
	"example.com/fwd/internal/sys/printable"
)

const (
	// leaseTTL is how long a silent node counts as connected.
	leaseTTL = 10 * time.Second
	// heartbeatInterval is how often a node reads its report back, which also detects a
	// member that has stopped answering.
	heartbeatInterval = 2 * time.Second
	withdrawTimeout   = time.Second
)

// session is a follower's connection to one member.
type session struct {
	*follower
	*store
	name           string
	lease          clientv3.LeaseID
	reportRevision int64 // etcd's revision, when the report was last written
	empty          bool  // etcd has no version
	nameConflicts  int   // heartbeats in a row at which another process had overwritten the report
}

// runSession follows one member until something fails. It always starts from the newest
// version instead of resuming a watch, so a compaction or a restore loses nothing.
func (f *follower) runSession(ctx context.Context, settings *config.Etcd, endpoint string) error {
	// The client outlives ctx so that it can withdraw the report. Only while dialling
	// does ctx cancel it, so that a stop does not wait for a login.
	clientCtx, cancelClient := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelClient()
	detach := context.AfterFunc(ctx, cancelClient)
	store, err := dial(clientCtx, settings, endpoint)
	detach()
	if err != nil {
		return err
	}
	defer store.close()
	s := &session{follower: f, store: store, name: nodeName(settings)}
	if err := s.fetch(ctx); err != nil {
		return err
	}
	lease, err := s.client.Grant(ctx, int64(leaseTTL.Seconds()))
	if err != nil {
		return err
	}
	s.lease = lease.ID
	err = s.watch(ctx)
	if ctx.Err() != nil {
		s.withdrawReport(clientCtx)
	}
	return err
}

func (s *session) watch(ctx context.Context) error {
	// KeepAliveOnce would open a stream for each renewal. The client logs in for each
	// stream, and each login costs etcd a bcrypt hash and a write to its log.
	renewals, err := s.client.KeepAlive(ctx, s.lease)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	defer cancel()
	// Watch blocks until the member answers. It runs in a goroutine so that the heartbeat
	// can still give up on the member.
	opened, from := make(chan clientv3.WatchChan, 1), s.revision+1
	go func() { opened <- s.client.Watch(ctx, s.versionKeys(), clientv3.WithPrefix(), clientv3.WithRev(from)) }()
	var changes clientv3.WatchChan
	ticker := time.NewTicker(heartbeatInterval)
	defer ticker.Stop()
	err = s.writeReport(ctx)
	for err == nil {
		s.updateState()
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
		case <-s.reportChanged:
			err = s.writeReport(ctx)
		case <-ticker.C:
			err = s.checkReport(ctx)
		}
	}
	return err
}

func (s *session) fetch(ctx context.Context) error {
	v, err := s.newest(ctx)
	s.empty = v.Number == 0
	if !s.empty {
		s.sendLatest(v)
	}
	return err
}

func (s *session) writeReport(ctx context.Context) error {
	s.mu.Lock()
	report := s.report
	s.mu.Unlock()
	report.Node = s.name
	value, err := json.Marshal(storedReport{format, report, s.lease})
	if err != nil {
		return err
	}
	written, err := s.client.Put(ctx, s.nodeKeys()+s.name, string(printable.JSON(value)))
	if err == nil {
		s.reportRevision = written.Header.Revision
	}
	return err
}

// errRestored ends a session after etcd was restored from a backup. The session would not
// fail by itself, since its lease is in the backup, but its watch would wait for a
// revision that has yet to come.
var errRestored = errors.New("it has gone back to an earlier revision")

// checkReport rewrites the report only if it is missing or another process's, so that an
// idle fleet adds nothing to etcd's history.
func (s *session) checkReport(ctx context.Context) error {
	found, err := s.client.Get(ctx, s.nodeKeys()+s.name)
	switch {
	case err != nil:
		return err
	case found.Header.Revision < s.revision:
		return errRestored
	case len(found.Kvs) == 0:
	case found.Kvs[0].ModRevision > s.reportRevision:
		s.nameConflicts++
	case found.Kvs[0].ModRevision < s.reportRevision: // other clients' writes may have raised the revision again
		return errRestored
	default:
		s.nameConflicts = 0
		return nil
	}
	return s.writeReport(ctx)
}

func (s *session) updateState() {
	problem := ""
	if s.empty {
		problem = errEmpty(s.store.settings).Error()
	} else if s.nameConflicts > 1 { // a single conflict may be a predecessor's last write
		problem = fmt.Sprintf("another node also reports as %q; give each its own etcd.node", s.name)
	}
	s.setState(s.store.endpoint, problem)
}

// withdrawReport deletes the report of a node that stops, or goes on under another key. Any
// other report stays, so that a push misses the node while it is away.
func (s *session) withdrawReport(ctx context.Context) {
	s.mu.Lock()
	gone := s.leaving || nodeName(s.follower.settings) != s.name || s.follower.settings.Prefix != s.store.settings.Prefix
	s.mu.Unlock()
	if gone {
		ctx, cancel := context.WithTimeout(ctx, withdrawTimeout)
		defer cancel()
		_, _ = s.client.Delete(ctx, s.nodeKeys()+s.name) // if this fails, a push lists the node as not connected
	}
}
