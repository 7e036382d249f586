package bgp

import (
	"context"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/server"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// warningsAMinute is how often a server's log repeats one message.
const warningsAMinute = 2

// goBGP is a running GoBGP server that does not listen.
type goBGP struct {
	*server.BgpServer
	log *zap.Logger
	// running ends when the server begins to stop, and with it its events and warnings.
	running context.Context
	end     context.CancelFunc
}

func startGoBGP(asn uint32, id netip.Addr, log *zap.Logger) (*goBGP, error) {
	g := &goBGP{log: log}
	g.running, g.end = context.WithCancel(context.Background())
	g.BgpServer = server.NewBgpServer(server.LoggerOption(newWarnings(g.running, log), nil))
	go g.Serve()
	const noListener = -1
	if err := g.StartBgp(g.running, &api.StartBgpRequest{Global: &api.Global{Asn: asn, RouterId: id.String(), ListenPort: noListener}}); err != nil {
		g.stop(false)
		return nil, err
	}
	return g, nil
}

func (g *goBGP) stop(keepRoutes bool) {
	g.end()
	if err := g.StopBgp(context.Background(), &api.StopBgpRequest{AllowGracefulRestart: keepRoutes}); err != nil {
		g.log.Warn("cannot end a BGP session", zap.Error(err))
	}
	g.Stop() // its other goroutines
}

// warnings is a slog.Handler that passes GoBGP's warnings and errors on.
type warnings struct {
	log     *zap.Logger
	running context.Context
}

func newWarnings(running context.Context, log *zap.Logger) *slog.Logger {
	sample := func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Minute, warningsAMinute, 0)
	}
	return slog.New(warnings{log.WithOptions(zap.WrapCore(sample)), running})
}

func (w warnings) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn && w.running.Err() == nil
}

// Handle leaves out structures, which could hold a password or a whole message.
func (w warnings) Handle(_ context.Context, record slog.Record) error {
	var fields []zap.Field
	for attr := range record.Attrs {
		value := attr.Value.Resolve()
		if _, isError := value.Any().(error); isError || value.Kind() != slog.KindAny {
			fields = append(fields, zap.String(strings.ToLower(attr.Key), value.String()))
		}
	}
	w.log.Warn("GoBGP: "+record.Message, fields...)
	return nil
}

// GoBGP adds only the peer's address in this way, and a session's log has that.
func (w warnings) WithAttrs([]slog.Attr) slog.Handler { return w }
func (w warnings) WithGroup(string) slog.Handler      { return w }
