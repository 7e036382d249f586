package rig

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/site"
)

// extraBackend is the backend that reloads add and remove. No existing flow moves
// to it, and the reflector would reject one that did.
const extraBackend = wire.Backends

// Reload times a reload to the configuration with or without the extra backend.
func (f *Fwd) Reload(ctx context.Context, withExtra bool) (time.Duration, error) {
	config := f.Config
	if withExtra {
		backends := config.Pools[site.Pool]["backends"].([]string)
		extra := netip.AddrPortFrom(wire.Backend(extraBackend), netip.MustParseAddrPort(backends[0]).Port())
		config.Pools = map[string]site.Keys{site.Pool: {"backends": append(slices.Clip(backends), extra.String())}}
	}
	if err := f.Instance.WriteConfig(config); err != nil {
		return 0, err
	}
	began := time.Now()
	_, err := admin.Client{Socket: f.Instance.Socket}.Reload(ctx)
	return time.Since(began), err
}
