package diff

import (
	"fmt"

	"example.com/fwd/internal/config"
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
	count := func(n int, noun string) string {
		if n != 1 {
			noun += "s"
		}
		return fmt.Sprint(n, " ", noun)
	}
	return count(s.Services, "service") + ", " + count(s.Pools, "pool") + ", " + count(s.Backends, "backend")
}
