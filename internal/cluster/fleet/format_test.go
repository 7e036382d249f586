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

func TestTheFirstFormatIsHeardAsEver(t *testing.T) {
	formattest.JSON[identity](t, "testdata/v1/identity.json")
	formattest.JSON[report](t, "testdata/v1/report.json")
	n, p := listener()
	if n.hear(formattest.Read(t, "testdata/v1/report.json"), time.Now()); n.rejected != 0 || p.report.Number != 3 {
		t.Errorf("the report was not heard: %+v", p.report)
	}
}

func TestTheGossipKeyIsDerivedAsEver(t *testing.T) {
	t.Parallel()
	c := memberlist.DefaultLocalConfig()
	c.Name, c.BindAddr, c.BindPort, c.LogOutput, c.TCPTimeout = "elder", "127.0.0.1", 0, io.Discard, labtest.Patience
	c.SecretKey, _ = hex.DecodeString("f05ad858a3d52a7222fe0fe57568cba4df8bc040077556f634797fa35f3857f5") // of 32 bytes of 1
	elder, err := memberlist.Create(c)
	labtest.Check(t, err)
	defer func() { labtest.Check(t, elder.Shutdown()) }()
	_, err = elder.Join([]string{start(t, 1, 1).name})
	labtest.Check(t, err)
}
