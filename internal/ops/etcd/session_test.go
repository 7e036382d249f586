package etcd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"example.com/fwd/internal/config"
)

// fakeEtcd is an etcd member that starts empty. It renews a lease once, and then reports
// it as lost.
type fakeEtcd struct {
	pb.UnimplementedAuthServer
	pb.UnimplementedKVServer
	pb.UnimplementedLeaseServer
	pb.UnimplementedWatchServer
	logins, renewals atomic.Int32
	found            atomic.Pointer[pb.RangeResponse] // by any read
}

func startFakeEtcd(t *testing.T, options ...grpc.ServerOption) (*fakeEtcd, *config.Etcd) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	m, server := new(fakeEtcd), grpc.NewServer(options...)
	m.setKeys(0)
	pb.RegisterAuthServer(server, m)
	pb.RegisterKVServer(server, m)
	pb.RegisterLeaseServer(server, m)
	pb.RegisterWatchServer(server, m)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return m, &config.Etcd{Endpoints: []string{listener.Addr().String()}, Prefix: "/fwd", User: "node", Password: []byte("n0de")}
}

func (m *fakeEtcd) Authenticate(context.Context, *pb.AuthenticateRequest) (*pb.AuthenticateResponse, error) {
	return &pb.AuthenticateResponse{Token: fmt.Sprint(m.logins.Add(1))}, nil
}

func (m *fakeEtcd) setKeys(revision int64, keys ...*mvccpb.KeyValue) {
	m.found.Store(&pb.RangeResponse{Header: &pb.ResponseHeader{Revision: revision}, Kvs: keys})
}

func (m *fakeEtcd) Range(context.Context, *pb.RangeRequest) (*pb.RangeResponse, error) {
	return m.found.Load(), nil
}

func (m *fakeEtcd) Put(context.Context, *pb.PutRequest) (*pb.PutResponse, error) {
	return &pb.PutResponse{Header: m.found.Load().Header}, nil
}

func (*fakeEtcd) Txn(context.Context, *pb.TxnRequest) (*pb.TxnResponse, error) {
	return nil, rpctypes.ErrGRPCRequestTooLarge
}

func (*fakeEtcd) Watch(stream pb.Watch_WatchServer) error {
	<-stream.Context().Done()
	return nil
}

func (*fakeEtcd) LeaseGrant(_ context.Context, r *pb.LeaseGrantRequest) (*pb.LeaseGrantResponse, error) {
	return &pb.LeaseGrantResponse{ID: 1, TTL: r.TTL}, nil
}

func (m *fakeEtcd) LeaseKeepAlive(stream pb.Lease_LeaseKeepAliveServer) (err error) {
	for err == nil {
		_, err = stream.Recv()
		if err == nil {
			answer := &pb.LeaseKeepAliveResponse{ID: 1}
			if n := m.renewals.Add(1); n == 1 {
				answer.TTL = int64(leaseTTL.Seconds())
			}
			err = stream.Send(answer)
		}
	}
	return err
}

func TestRenewingTheLeaseTakesNoFurtherLogin(t *testing.T) {
	m, settings := startFakeEtcd(t)
	f := &follower{log: zap.NewNop()}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := f.runSession(ctx, settings, settings.Endpoints[0]); !strings.Contains(err.Error(), "lease") {
		t.Errorf("the lost lease should end the session, but: %v", err)
	}
	const streams = 2 // the watch and the lease
	if logins, renewals := m.logins.Load(), m.renewals.Load(); logins != 1+streams || renewals < 2 {
		t.Errorf("%d logins for %d renewals", logins, renewals)
	}
}

func TestAnExpiredTokenIsReplaced(t *testing.T) {
	// As in etcd 3.4, a login is refused too if it carries the token.
	refuseFirstToken := func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		if slices.Contains(metadata.ValueFromIncomingContext(ctx, rpctypes.TokenFieldNameGRPC), "1") {
			return nil, rpctypes.ErrGRPCInvalidAuthToken
		}
		return handle(ctx, request)
	}
	m, settings := startFakeEtcd(t, grpc.UnaryInterceptor(refuseFirstToken))
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	o := &Operator{node: &config.Config{Etcd: settings}}
	if _, err := o.List(ctx); err != nil || m.logins.Load() != 2 {
		t.Errorf("after %d logins: %v", m.logins.Load(), err)
	}
}

func TestAVersionBeyondTheServersLimitNamesThatLimit(t *testing.T) {
	for _, transportLimit := range []int{1 << 10, 1 << 20} {
		_, settings := startFakeEtcd(t, grpc.MaxRecvMsgSize(transportLimit))
		o := &Operator{node: &config.Config{Etcd: settings}}
		_, err := o.publish(t.Context(), func(Listing) (Version, error) { return Version{SHA256: "new", text: make([]byte, 2<<10)}, nil })
		if err == nil || !strings.Contains(err.Error(), "--max-request-bytes") {
			t.Errorf("got %v", err)
		}
	}
}

func TestTheHeartbeatNoticesARestore(t *testing.T) {
	m, settings := startFakeEtcd(t)
	connected, err := dial(t.Context(), settings, settings.Endpoints[0])
	if err != nil {
		t.Fatal(err)
	}
	defer connected.close()
	s := &session{follower: new(follower), store: connected, lease: 1}
	m.setKeys(50)
	if err := errors.Join(s.fetch(t.Context()), s.writeReport(t.Context())); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		revision, report int64
		want             error
	}{{50, 50, nil}, {90, 50, nil}, {20, 10, errRestored}, {90, 10, errRestored}} {
		m.setKeys(c.revision, &mvccpb.KeyValue{Lease: 1, ModRevision: c.report})
		if err := s.checkReport(t.Context()); !errors.Is(err, c.want) {
			t.Errorf("at revision %d, with the report of %d: %v, want %v", c.revision, c.report, err, c.want)
		}
	}
}

func TestTLSErrorsPointToTheCertificate(t *testing.T) {
	for _, cause := range []string{"remote error: tls: bad certificate", "write: broken pipe", "read: connection reset by peer"} {
		if err := explain(&config.Etcd{TLS: true}, "member", errors.New(cause)); !strings.Contains(err.Error(), "cert_file") {
			t.Errorf("got %v", err)
		}
	}
}

func TestAStoredVersionCountsThoughTheTransactionFailed(t *testing.T) {
	m, settings := startFakeEtcd(t)
	s, err := dial(t.Context(), settings, settings.Endpoints[0])
	if err != nil {
		t.Fatal(err)
	}
	defer s.close()
	v := version(2, 1)
	value, _ := v.encode()
	m.setKeys(9, &mvccpb.KeyValue{Key: []byte(s.keyOf(2)), Value: value})
	if added, err := s.add(t.Context(), v); !added || err != nil {
		t.Errorf("with the same text: %v, %v", added, err)
	}
	v.SHA256 = "other"
	if added, _ := s.add(t.Context(), v); added {
		t.Error("another text counts as stored")
	}
}
