//go:build vm

package e2e

import (
	"os"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// Before Linux 6.4 the old process must give up its sockets, and so must bind
// new ones itself if its successor fails after that.
func TestVMUpgradeRebindsSockets(t *testing.T) {
	r := newVirtioRig(t, site.FullNAT)
	r.startWithoutPolling()
	var flows []*backend.Flow
	for _, r.family = range site.Families {
		flows = append(flows, r.open("tcp", r.echo()), r.open("udp", r.echo()))
	}
	download, err := r.client.StartDownload(r.boundedContext(), r.web(), 7, megabyte/2)
	r.check(err)
	descriptors := r.openDescriptors()

	r.upgrade()
	r.expectAlive(flows...)
	r.check(download.Advance(megabyte / 4))

	r.check(os.WriteFile(r.instancePath("new"), []byte("#!/bin/sh\n"+readyThenDies("x")), 0o700))
	if _, err := r.fwd.Upgrade(t.Context(), "--binary", r.instancePath("new")); exitCode(t, err) != 1 {
		t.Fatalf("a successor that died gave %v", err)
	}
	awaitOutput(t, r.fwd, "binds its own sockets", "before Linux 6.4", "carries on")
	r.expectAlive(flows...)
	r.check(download.Finish())
	r.expectService()
	r.awaitDescriptors(descriptors)
}
