package diff

import (
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/ops/screen"
)

// Size counts the parts of a configuration.
type Size struct {
	Services int `json:"services"`
	Pools    int `json:"pools"`
	Backends int `json:"backends"`
}

// SizeOf counts a DNS name as one backend.
func SizeOf(cfg *config.Config) Size {
	size := Size{Services: len(cfg.Services), Pools: len(cfg.Pools)}
	for _, pool := range cfg.Pools {
		size.Backends += len(pool.Backends)
	}
	return size
}

func (s Size) String() string {
	return screen.Count(s.Services, "service") + ", " + screen.Count(s.Pools, "pool") + ", " + screen.Count(s.Backends, "backend")
}
