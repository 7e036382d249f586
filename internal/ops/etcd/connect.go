package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/grpclog"
	"google.golang.org/grpc/status"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/logqueue"
)

// requestTimeout is how long an etcd member may take to answer a request.
const requestTimeout = 5 * time.Second

// gRPC would write its errors straight to standard error, which may block.
func init() { grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, logqueue.Standard{})) }

// dial connects to a single member, so that errors can name it and the caller can move on
// to the next.
func dial(ctx context.Context, settings *config.Etcd, endpoint string) (*store, error) {
	options := clientv3.Config{
		Context: ctx, Endpoints: []string{endpoint}, DialTimeout: requestTimeout, Logger: zap.NewNop(),
		MaxUnaryRetries: 2, // the second has a fresh token
		DialOptions:     []grpc.DialOption{grpc.WithNoProxy(), grpc.WithChainUnaryInterceptor(failFast)},
	}
	var err error
	if settings.TLS {
		options.TLS, err = tlsConfig(settings)
		if err != nil {
			return nil, err
		}
	}
	anonymous := options
	options.Username, options.Password = settings.User, string(settings.Password)
	options.DialOptions = append(options.DialOptions, grpc.WithChainUnaryInterceptor(retryLoginWithoutToken(anonymous)))
	client, err := clientv3.New(options)
	if err != nil {
		return nil, err
	}
	return &store{client: client, settings: settings, endpoint: endpoint}, nil
}

// failFast bounds each request. The client would otherwise wait for a connection,
// and report a refused certificate as a timeout.
func failFast(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), requestTimeout)
	defer cancel()
	if err := invoke(ctx, method, request, reply, conn, append(options, grpc.WaitForReady(false))...); err == nil || ctx.Err() == nil {
		return err
	}
	return errTimeout // not the context's error, which would make the client retry
}

var errTimeout = fmt.Errorf("no answer within %s", requestTimeout)

// retryLoginWithoutToken repeats a refused login on a new connection that has no token.
// The client sends its expired token with a login, and etcd 3.4 refuses the login for
// that. The client would respond by logging in again, in endless recursion.
func retryLoginWithoutToken(anonymous clientv3.Config) grpc.UnaryClientInterceptor {
	return func(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
		err := invoke(ctx, method, request, reply, conn, options...)
		if method != etcdserverpb.Auth_Authenticate_FullMethodName || !errors.Is(rpctypes.Error(err), rpctypes.ErrInvalidAuthToken) {
			return err
		}
		client, err := clientv3.New(anonymous)
		if err != nil {
			return err
		}
		defer client.Close()
		return client.ActiveConnection().Invoke(ctx, method, request, reply)
	}
}

func tlsConfig(settings *config.Etcd) (*tls.Config, error) {
	c := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: config.CertPool(settings.CA)}
	if len(settings.Cert) == 0 {
		return c, nil
	}
	pair, err := tls.X509KeyPair(settings.Cert, settings.Key)
	c.Certificates = []tls.Certificate{pair}
	return c, err
}

// connect tries the members in order, and returns the first on which read succeeds.
func connect(ctx context.Context, settings *config.Etcd, read func(*store) error) (*store, error) {
	var failures []error
	for _, endpoint := range settings.Endpoints {
		s, err := dial(ctx, settings, endpoint)
		if err == nil {
			if err = read(s); err == nil {
				return s, nil
			}
			s.close()
		}
		failures = append(failures, explain(settings, endpoint, err))
	}
	return nil, errors.Join(failures...)
}

// explain adds the member and a remedy to an error of the client.
func explain(settings *config.Etcd, endpoint string, err error) error {
	cause, remedy := status.Convert(err).Message(), "check that it runs, and etcd.endpoints"
	switch known := rpctypes.Error(err); {
	case errors.Is(err, errForeignKey):
		remedy = "delete it, or choose another etcd.prefix"
	case errors.Is(err, errRestored):
		remedy = "if it was restored from a backup, see that its newest version is the one you want"
	case errors.Is(known, rpctypes.ErrAuthFailed), errors.Is(known, rpctypes.ErrUserEmpty):
		remedy = "check etcd.user and its password"
	case errors.Is(known, rpctypes.ErrPermissionDenied):
		return fmt.Errorf("etcd at %s: %s; %w %s/", endpoint, cause, ErrDenied, settings.Prefix)
	case errors.Is(known, rpctypes.ErrNoLeader):
		remedy = "bring back a majority of its members"
	case errors.Is(known, rpctypes.ErrNoSpace):
		remedy = "compact and defragment it, and disarm its alarm"
	case errors.Is(known, rpctypes.ErrRequestTooLarge), strings.Contains(cause, "larger than max"): // etcd's check, or gRPC's before it
		remedy = "raise its --max-request-bytes, or make the file smaller"
	case strings.Contains(cause, "tls:"): // gRPC passes on only the text
		remedy = "check https:// in etcd.endpoints, and etcd.ca_file, cert_file and key_file"
	case settings.TLS && (strings.Contains(cause, "broken pipe") || strings.Contains(cause, "connection reset")):
		// TLS 1.3 refuses a client after the handshake, so a write may fail before the alert is read.
		remedy = "check that it runs, and that it trusts etcd.cert_file if it asks for a certificate"
	}
	return fmt.Errorf("etcd at %s: %s; %s", endpoint, cause, remedy)
}
