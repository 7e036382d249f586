package nic

import (
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"

	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/lab/labtest"
)

func inspectVeth(t *testing.T, receiving, sending, mtu int) (port *Port, refusal error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.NumRxQueues, attrs.NumTxQueues, attrs.MTU = "lab0", receiving, sending, mtu
	veth := netlink.NewVeth(attrs)
	veth.PeerName = "lab1"
	labtest.Check(t, labtest.Host(t, labtest.New(t), "a").Do(func() error {
		err := netlink.LinkAdd(veth)
		port, refusal = inspect(fib.Device{Name: veth.Name, Index: veth.Index, MTU: mtu}, Trace{})
		return err
	}))
	return port, refusal
}

func TestNoWorkerSendsByAQueueThatOnlyReceives(t *testing.T) {
	port, err := inspectVeth(t, 3, 1, 1500)
	labtest.Check(t, err)
	s := &Set{Ports: []*Port{port}, log: zap.NewNop()}
	labtest.Check(t, s.shareQueues(nil))
	if len(s.Workers) != 1 || !slices.Equal(s.Workers[0].Queues, []int{0, 1, 2}) {
		t.Errorf("one worker must serve all three queues, and send by the first: %+v", s.Workers)
	}
}

func TestAnMTUThatCannotBeSentIsRefused(t *testing.T) {
	_, err := inspectVeth(t, 1, 1, 34798)
	labtest.Check(t, err)
	if _, err := inspectVeth(t, 1, 1, 34799); err == nil || !strings.Contains(err.Error(), "lower it to 34798") {
		t.Errorf("got %v", err)
	}
}
