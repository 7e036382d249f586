package fleet

import (
	"encoding/hex"
	"io"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/labtest"
)

func TestAcceptsV1Report(t *testing.T) {
	formattest.JSON[nodeMeta](t, "testdata/v1/identity.json")
	formattest.JSON[report](t, "testdata/v1/report.json")
	n, p := nodeWithPeer()
	n.receiveReport(formattest.Read(t, "testdata/v1/report.json"), time.Now())
	if n.rejected != 0 || p.report.Number != 3 {
		t.Errorf("the report was not heard: %+v", p.report)
	}
}

func TestGossipKeyDerivationIsStable(t *testing.T) {
	t.Parallel()
	c := memberlist.DefaultLocalConfig()
	c.Name, c.BindAddr, c.BindPort, c.LogOutput, c.TCPTimeout = "elder", "127.0.0.1", 0, io.Discard, labtest.Timeout
	c.SecretKey, _ = hex.DecodeString("f05ad858a3d52a7222fe0fe57568cba4df8bc040077556f634797fa35f3857f5") // of 32 bytes of 1
	other, err := memberlist.Create(c)
	labtest.Check(t, err)
	defer func() { labtest.Check(t, other.Shutdown()) }()
	_, err = other.Join([]string{start(t, 1).name})
	labtest.Check(t, err)
}
