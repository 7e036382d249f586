package admin

import (
	"slices"
	"testing"
)

func TestSharesArePerFamilyExceptInTunnelModes(t *testing.T) {
	for mode, want := range map[string][]float64{"dsr": {0.25, 0.75, 0, 1}, "gue": {0.125, 0.375, 0, 0.5}} {
		status := Status{Services: []Service{{Mode: mode, Pool: "web"}}, Pools: []Pool{{Name: "web", Backends: []Backend{
			{Address: "10.0.0.1", EffectiveWeight: 1}, {Address: "10.0.0.2:80", EffectiveWeight: 3},
			{Address: "10.0.0.3", Weight: 5}, {Address: "[2001:db8::1]:80", EffectiveWeight: 4},
		}}}}
		status.ComputeShares()
		if !slices.EqualFunc(status.Pools[0].Backends, want, func(b Backend, share float64) bool { return b.Share == share }) {
			t.Errorf("%s: got %+v, want the shares %v", mode, status.Pools[0].Backends, want)
		}
	}
}
