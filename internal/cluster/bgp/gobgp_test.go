package bgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"

	"github.com/osrg/gobgp/v4/api"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

func TestWarningsAreFewAndHoldNoStructure(t *testing.T) {
	core, logged := observer.New(zap.DebugLevel)
	running, stop := context.WithCancel(t.Context())
	log := newWarnings(running, zap.New(core)).With("Topic", "Peer")
	log.Info("detail")
	for range 1000 {
		log.Warn("failed", slog.Any("Error", errors.New("no room")), slog.Int("Type", 2), slog.Any("Conf", &api.PeerConf{AuthPassword: "s3cret"}))
	}
	log.Error("broken")
	stop()
	log.Error("stopped twice")
	var got string
	for _, line := range logged.All() {
		got += fmt.Sprintln(line.Message, line.ContextMap())
	}
	const repeated = "GoBGP: failed map[error:no room type:2]\n"
	if want := repeated + repeated + "GoBGP: broken map[]\n"; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
