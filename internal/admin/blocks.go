package admin

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"example.com/fwd/internal/policy/acl"
)

const (
	blockPath   = "/v1/block"
	unblockPath = "/v1/unblock"
	blocksPath  = "/v1/blocks"
)

// AccessStats counts the access rules in force.
type AccessStats struct {
	Prefixes        int `json:"prefixes"` // in allow and deny lists
	CountryNetworks int `json:"country_networks"`
	Blocks          int `json:"blocks"`
}

// BlockCommands is the part of Balancer that blocks prefixes at run time. A change returns
// once it is in force.
type BlockCommands interface {
	// Block lasts until Unblock if duration is 0.
	Block(prefix string, duration time.Duration) (acl.Block, error)
	Unblock(prefix string) (acl.Block, error)
	Blocks() ([]acl.Block, error)
}

func serveBlocks(mux *http.ServeMux, b BlockCommands) {
	mux.Handle("POST "+blockPath, jsonHandler(func(r *http.Request) (acl.Block, error) {
		duration, err := blockDuration(r)
		if err != nil {
			return acl.Block{}, err
		}
		return b.Block(r.URL.Query().Get("prefix"), duration)
	}))
	mux.Handle("POST "+unblockPath, jsonHandler(func(r *http.Request) (acl.Block, error) { return b.Unblock(r.URL.Query().Get("prefix")) }))
	mux.Handle("GET "+blocksPath, jsonHandler(func(*http.Request) ([]acl.Block, error) { return b.Blocks() }))
}

func blockDuration(r *http.Request) (time.Duration, error) {
	text := r.URL.Query().Get("for")
	duration, err := time.ParseDuration(text)
	if err != nil || duration < 0 {
		return 0, fmt.Errorf("%.120q is no time for a block; give one such as 1h, or 0 for no end", text)
	}
	return duration, nil
}

// Block refuses a prefix for a time, or until Unblock if that is 0.
func (c Client) Block(ctx context.Context, prefix string, duration time.Duration) (acl.Block, error) {
	return call[acl.Block](ctx, c, http.MethodPost, blockPath+"?"+url.Values{"prefix": {prefix}, "for": {duration.String()}}.Encode())
}

// Unblock undoes Block.
func (c Client) Unblock(ctx context.Context, prefix string) (acl.Block, error) {
	return call[acl.Block](ctx, c, http.MethodPost, unblockPath+"?"+url.Values{"prefix": {prefix}}.Encode())
}

// Blocks asks for the blocks in force.
func (c Client) Blocks(ctx context.Context) ([]acl.Block, error) {
	return call[[]acl.Block](ctx, c, http.MethodGet, blocksPath)
}
