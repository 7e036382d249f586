package health

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
)

// checkGRPC calls grpc.health.v1.Health/Check over conn, and never reconnects.
func (p *Prober) checkGRPC(ctx context.Context, conn net.Conn, to target) error {
	security, authority := insecure.NewCredentials(), to.authority()
	if p.check.TLS {
		settings := p.tls.config(authority)
		settings.ServerName = "" // gRPC takes it from the authority, and refuses to be told twice
		security, authority = credentials.NewTLS(settings), p.tls.serverName(authority)
	}
	var used atomic.Bool
	client, err := grpc.NewClient("passthrough:///backend",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if again := used.Swap(true); again {
				return nil, net.ErrClosed
			}
			return conn, nil
		}),
		grpc.WithTransportCredentials(security),
		grpc.WithAuthority(authority),
		grpc.WithUserAgent(userAgent),
		grpc.WithMaxHeaderListSize(maxBody),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxBody)),
	)
	if err != nil {
		return probeError{fmt.Sprintf("cannot make a gRPC client: %v", err), ErrInconclusive}
	}
	defer client.Close()

	reply, err := healthpb.NewHealthClient(client).Check(ctx, &healthpb.HealthCheckRequest{Service: p.check.Service})
	switch code := status.Code(err); {
	case err != nil && (code == codes.DeadlineExceeded || ctx.Err() != nil):
		return exchangeError("gRPC call", context.DeadlineExceeded)
	case err != nil:
		return Refusal("gRPC error %s: %s", code, quote(status.Convert(err).Message()))
	case reply.GetStatus() != healthpb.HealthCheckResponse_SERVING:
		return Refusal("gRPC status %s", reply.GetStatus())
	}
	return nil
}
