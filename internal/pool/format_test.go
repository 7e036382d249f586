package pool

import (
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/pool/health"
)

// These numbers pass to the next release in an upgrade, and to peers in a vote.
func TestStoredNumbersAreStable(t *testing.T) {
	if !slices.Equal([]BackendState{Serving, Draining, Failing}, []BackendState{0, 1, 2}) ||
		!slices.Equal([]checkState{presumedUp, pending, up, down}, []checkState{0, 1, 2, 3}) ||
		!slices.Equal([]health.Outcome{health.Passed, health.Answered, health.Silent, health.Inconclusive}, []health.Outcome{0, 1, 2, 3}) ||
		!slices.Equal([]int{voteUp, voteDown, voteDead}, []int{0, 1, 2}) {
		t.Error("a backend state, a check state, an outcome or a vote has another number; add new ones at the end")
	}
	mem := member{pool: &pool{config: config.Pool{Name: "web"}}, address: "10.0.0.11:80"}
	if mem.voteKey() != xxhash.Sum64String("web 10.0.0.11:80")&^3 {
		t.Error("a backend has another name in votes")
	}
}
