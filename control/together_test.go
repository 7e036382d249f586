package control_test

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"example.com/fwd/internal/lab/loopback"
)

// keepAsking sends requests until stop is called, and fails the test if one's result is wrong.
func keepAsking(t *testing.T, address string, right func(answer string, err error) bool) (stop func()) {
	var clients sync.WaitGroup
	var done atomic.Bool
	for range 4 {
		clients.Go(func() {
			for !done.Load() {
				if answer, err := loopback.Get("", address); !right(answer, err) {
					t.Errorf("%s answered %q, %v", address, answer, err)
					return
				}
			}
		})
	}
	return func() {
		done.Store(true)
		clients.Wait()
	}
}

// The two files swap the pools' backends and the service's pool, so under each b gets nothing.
// Many idle pools stand between the two halves of the commit.
func TestRoutesAndPoolsChangeTogether(t *testing.T) {
	r := newRig(t, "", "")
	var idlePools, idleRoutes strings.Builder
	for i := range 200 {
		fmt.Fprintf(&idlePools, ", idle%d: {backends: [%s]}", i, r.b.Address)
		fmt.Fprintf(&idleRoutes, "{match: {path: /idle%d}, pool: idle%d}, ", i, i)
	}
	file := func(used, unused string) string {
		return fmt.Sprintf("pools: {%s: {backends: [%s]}, %s: {backends: [%s]}%s}\n", used, r.a.Address, unused, r.b.Address, &idlePools) +
			fmt.Sprintf("services: {web: {listen: %q, mode: http, pool: %s, routes: [%s{match: {path: /unused}, pool: %s}]}}", r.Address, used, &idleRoutes, unused)
	}
	check(t, r.Apply(file("blue", "green")))
	defer keepAsking(t, r.Address, func(answer string, _ error) bool { return answer == "a" })()
	for range 10 {
		check(t, r.Apply(file("green", "blue")))
		check(t, r.Apply(file("blue", "green")))
	}
}

func TestARefusedChangeServesNothingAndLeavesNothing(t *testing.T) {
	r := newRig(t, "", "")
	dir, added := t.TempDir(), loopback.FreeAddress(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer taken.Close()
	service := func(name, address, log string) string {
		return fmt.Sprintf("%s: {listen: %q, mode: http, pool: app, access_log: %s}, ", name, address, log)
	}
	// Services are prepared in the order of their names, so the first has its port by the time the second fails.
	newLog := filepath.Join(dir, "new.log")
	r.Write(strings.Replace(r.config("", ""), "services: {", "services: {"+service("first", added, newLog)+service("second", taken.Addr().String(), newLog), 1))
	stop := keepAsking(t, added, func(_ string, err error) bool { return err != nil })
	for range 20 {
		if _, err := r.Reload(t.Context()); err == nil || !strings.Contains(err.Error(), "service second") {
			t.Errorf("the reload gave %v", err)
		}
	}
	stop()
	if _, err := os.Stat(newLog); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the new log is still there: %v", err)
	}
	port, err := net.Listen("tcp", added)
	check(t, err)
	port.Close()
	r.awaitServedBy("a", "b")
}
