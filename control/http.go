package control

import (
	"context"
	"fmt"
	"maps"
	"os"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/handover"
	"example.com/fwd/internal/httptier"
	"example.com/fwd/internal/state"
)

// httpPatience is how long a stop waits for open requests.
const httpPatience = 10 * time.Second

// httpOnly reports whether the process has no dataplane. It then has no
// network, addresses, nics, tables, engine, planner, prober, plan or mirror.
func (b *balancer) httpOnly() bool { return b.engine == nil }

func (b *balancer) prepareHTTP(*config.Config) error {
	b.http = httptier.New(httptier.Options{Log: b.Log, Eject: b.pools.Eject, Inherit: b.predecessor.Take, Policy: b.access.Policy})
	return nil
}

// stopHTTP lets open requests finish. After an upgrade they may take as long as
// they like, so that wait is left to linger, which follows all other cleanups.
func (b *balancer) stopHTTP(ctx context.Context) (linger func()) {
	switch {
	case b.http == nil:
	case !b.guest || b.fatal != nil:
		b.http.Close(httpPatience)
	default:
		done := b.http.Stop(true)
		return func() {
			select {
			case <-done:
			case <-ctx.Done():
			}
			b.http.Close(httpPatience)
		}
	}
	return func() {}
}

// startSuccessor adds the listeners to the files that are passed on.
func (b *balancer) startSuccessor(binary string, manifest handover.Manifest) (*handover.Successor, error) {
	listeners, err := b.http.Files()
	if err != nil {
		return nil, err
	}
	files := maps.Clone(b.bequests)
	for name, file := range listeners {
		defer file.Close()
		files[name] = file
	}
	return handover.Start(append([]string{binary}, b.Command[1:]...), manifest, files)
}

// What follows stands in for the steps of a process with a dataplane.

func (b *balancer) handOverHTTP(result *admin.Upgrade) error {
	successor, err := b.startSuccessor(result.Binary, handover.Manifest{Catalog: state.Catalog{Pools: b.pools.Save(true)}, Fixed: fixedKeys(b.cfg)})
	if err != nil {
		return err
	}
	if err = successor.Transfer(); err == nil {
		err = successor.Commit()
	}
	if err != nil {
		return successor.Abort(err)
	}
	return b.yieldTo(successor, result)
}

func (b *balancer) takeOverHTTP() error {
	if b.predecessor == nil {
		return nil
	}
	err := b.predecessor.Receive(nil, "", nil)
	if err == nil {
		err = b.predecessor.Relieve()
	}
	if err != nil {
		return fmt.Errorf("process %d did not hand over: %w", os.Getppid(), err)
	}
	b.predecessor.Forwarding()
	b.guest = false
	return nil
}
