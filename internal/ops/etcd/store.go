package etcd

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/fwd/internal/config"
)

// store reads and writes a fleet's keys through one member.
type store struct {
	client   *clientv3.Client
	settings *config.Etcd
	endpoint string
	revision int64 // etcd's, when versions were last read
}

var errForeignKey = errors.New("a key that fwd did not write")

func errEmpty(settings *config.Etcd) error {
	return fmt.Errorf("etcd has no version under %s; store one with `fwd push`, or check etcd.prefix", settings.Prefix)
}

func (s *store) close() { _ = s.client.Close() } // it only repeats its context's error

func (s *store) versionKeys() string { return s.settings.Prefix + "/versions/" }
func (s *store) nodeKeys() string    { return s.settings.Prefix + "/nodes/" }

func (s *store) keyOf(number int) string { return fmt.Sprintf("%s%010d", s.versionKeys(), number) }

// versions returns the stored versions, newest first.
func (s *store) versions(ctx context.Context, options ...clientv3.OpOption) ([]Version, error) {
	options = append(options, clientv3.WithPrefix(), clientv3.WithSort(clientv3.SortByKey, clientv3.SortDescend))
	found, err := s.client.Get(ctx, s.versionKeys(), options...)
	if err != nil {
		return nil, err
	}
	s.revision = found.Header.Revision
	versions := make([]Version, len(found.Kvs))
	for i, kv := range found.Kvs {
		number, err := strconv.Atoi(strings.TrimPrefix(string(kv.Key), s.versionKeys()))
		if err != nil || number < 1 || s.keyOf(number) != string(kv.Key) {
			return nil, fmt.Errorf("%q is %w", kv.Key, errForeignKey)
		}
		versions[i] = decode(kv.Value)
		versions[i].Number, versions[i].Prefix = number, s.settings.Prefix
	}
	return versions, nil
}

// newest returns the newest version, whose number is 0 if there is none.
func (s *store) newest(ctx context.Context, options ...clientv3.OpOption) (Version, error) {
	versions, err := s.versions(ctx, append(options, clientv3.WithLimit(1))...)
	if len(versions) == 0 {
		return Version{}, err
	}
	return versions[0], nil
}

// add stores v and deletes the versions beyond MaxVersions. It does nothing if the versions have
// changed since they were last read. added is also set if etcd has v anyway: the answer may
// have been lost, or another push may have had the same text.
func (s *store) add(ctx context.Context, v Version) (added bool, err error) {
	value, err := v.encode()
	if err != nil {
		return false, err
	}
	steps := []clientv3.Op{clientv3.OpPut(s.keyOf(v.Number), string(value))}
	if v.Number > MaxVersions {
		steps = append(steps, clientv3.OpDelete(s.keyOf(0), clientv3.WithRange(s.keyOf(v.Number-MaxVersions+1))))
	}
	unchanged := clientv3.Compare(clientv3.ModRevision(s.versionKeys()), "<", s.revision+1).WithPrefix()
	result, err := s.client.Txn(ctx).If(unchanged).Then(steps...).Commit()
	if err == nil && result.Succeeded {
		return true, nil
	}
	if newest, _ := s.newest(ctx); newest.same(v) { // the first error says more
		return true, nil
	}
	return false, err
}

// Report says whether a node applied the newest version that it has seen.
type Report struct {
	Node    string `json:"node"`
	InForce int    `json:"in_force"`
	Seen    int    `json:"seen"`
	SHA256  string `json:"sha256"` // of Seen
	Refusal string `json:"refusal,omitempty"`
	// Failing has a line for each pool whose backends fail their checks since Seen was applied.
	Failing string `json:"failing,omitempty"`
	// Checking is set while Failing may yet change with the first results.
	Checking bool `json:"checking,omitempty"`
	// Away is set by the reader, if the node's lease has run out.
	Away bool `json:"away,omitempty"`
}

type storedReport struct {
	Format int `json:"format"`
	Report
	Lease clientv3.LeaseID `json:"lease,omitempty"`
}

func (r Report) isFor(v Version) bool { return r.Seen == v.Number && r.SHA256 == v.SHA256 }

// reports returns the reports sorted by node. An unreadable one counts as having seen no
// version.
func (s *store) reports(ctx context.Context) ([]Report, error) {
	found, err := s.client.Get(ctx, s.nodeKeys(), clientv3.WithPrefix())
	if err != nil {
		return nil, err
	}
	reports := make([]Report, len(found.Kvs))
	for i, kv := range found.Kvs {
		var stored storedReport
		if err := json.Unmarshal(kv.Value, &stored); err == nil && stored.Format == format {
			reports[i] = stored.Report
		}
		if stored.Lease != 0 {
			lease, err := s.client.TimeToLive(ctx, stored.Lease)
			if err != nil {
				return nil, err
			}
			reports[i].Away = lease.TTL < 0
		}
		reports[i].Node = strings.TrimPrefix(string(kv.Key), s.nodeKeys())
	}
	return reports, nil
}
