package admin

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"time"
)

// A dry run is a route, not a parameter of reload, which an older fwd would ignore and so reload.
const (
	dryRunPath   = "/v1/dry-run"
	historyPath  = "/v1/history"
	rollbackPath = "/v1/rollback"
)

// ConfigDiff is how one configuration differs from another.
type ConfigDiff struct {
	Changes []Change `json:"changes"`
	// Tables has the Maglev tables of the pools that are in both.
	Tables []TableChange `json:"tables"`
	// Restart lists the changed keys that a reload cannot apply.
	Restart []string `json:"restart"`
	// Memory is set by a dry run.
	Memory *Memory `json:"memory,omitempty"`
	// Lists is set by a dry run and a rollback.
	Lists []ListFile `json:"lists,omitempty"`
}

// ListFile is what a file of the access rules gave.
type ListFile struct {
	Key      string   `json:"key"` // allow_file, deny_file or geoip_file
	File     string   `json:"file"`
	Prefixes int      `json:"prefixes"`
	Warnings []string `json:"warnings,omitempty"`
}

// ReloadResult is the result of a reload.
type ReloadResult struct {
	ConfigState
	Lists []ListFile `json:"lists,omitempty"`
}

// The kinds of Change.
const (
	Added   = "added"
	Removed = "removed"
	Changed = "changed"
)

// Change is one difference. Before and After are empty for secrets, certificates and the like.
type Change struct {
	Kind   string `json:"kind"`
	Key    string `json:"key"`
	Before string `json:"before,omitempty"`
	After  string `json:"after,omitempty"`
}

// TableChange compares one Maglev table of a pool.
type TableChange struct {
	Pool        string `json:"pool"`
	Table       string `json:"table"` // ipv4, ipv6 or tunnel
	SlotsBefore int    `json:"slots_before"`
	SlotsAfter  int    `json:"slots_after"`
	// Moved is the share of the slots, from 0 to 1, that go to another backend.
	Moved float64 `json:"moved"`
	// Unresolved are DNS names whose addresses are unknown, and not counted.
	Unresolved []string `json:"unresolved,omitempty"`
}

// Revision is a configuration that was applied.
type Revision struct {
	Number    int       `json:"number"`
	AppliedAt time.Time `json:"applied_at"` // most recently
	InForce   bool      `json:"in_force"`
	// Replaced is the revision that was in force when this one was read.
	Replaced int    `json:"replaced,omitempty"`
	Summary  string `json:"summary"`
	// Copy is the path of the file that holds its text, or empty if that could not be written.
	Copy string `json:"copy,omitempty"`
}

// RollbackResult is the result of a rollback.
type RollbackResult struct {
	Revision Revision `json:"revision"`
	File     string   `json:"file"` // the configuration file, which is not changed
	ConfigDiff
}

// ConfigCommands is the part of Balancer that changes what runs: the configuration or the process.
type ConfigCommands interface {
	// Reload returns once the file is in force, or with the reason why it was refused.
	Reload() (ReloadResult, error)
	// Upgrade returns once the successor is forwarding. An empty binary means the one that the
	// balancer was started as.
	Upgrade(binary string) (UpgradeResult, error)
	// Stop begins a clean stop, which cancels an upgrade under way or else ends the successor too.
	Stop() StopResult
	// DryRun refuses what Reload would, and changes nothing.
	DryRun() (ConfigDiff, error)
	// History starts with the revision in force.
	History() ([]Revision, error)
	// Rollback applies a revision, or for 0 the one that the current one replaced.
	Rollback(number int) (RollbackResult, error)
	// EditPool returns once the pool has changed, on every node if it comes from etcd.
	EditPool(PoolEdit) (Pool, error)
}

func serveConfig(mux *http.ServeMux, b ConfigCommands) {
	mux.Handle("POST "+stopPath, jsonHandler(func(*http.Request) (StopResult, error) { return b.Stop(), nil }))
	mux.Handle("POST "+poolPath+"{verb}", poolEditHandler(b))
	mux.Handle("GET "+dryRunPath, jsonHandler(func(*http.Request) (ConfigDiff, error) { return b.DryRun() }))
	mux.Handle("GET "+historyPath, jsonHandler(func(*http.Request) ([]Revision, error) { return b.History() }))
	mux.Handle("POST "+rollbackPath, jsonHandler(func(r *http.Request) (RollbackResult, error) {
		text := r.URL.Query().Get("revision")
		number, err := strconv.Atoi(text)
		if err != nil {
			return RollbackResult{}, fmt.Errorf("revision %q is not a number; give one from the history, or 0 for the previous", text)
		}
		return b.Rollback(number)
	}))
}

// DryRun asks what Reload would change.
func (c Client) DryRun(ctx context.Context) (ConfigDiff, error) {
	return call[ConfigDiff](ctx, c, http.MethodGet, dryRunPath)
}

// History asks for the configurations that Rollback can return to.
func (c Client) History(ctx context.Context) ([]Revision, error) {
	return call[[]Revision](ctx, c, http.MethodGet, historyPath)
}

// Rollback has the balancer apply an earlier configuration, and waits for the result.
func (c Client) Rollback(ctx context.Context, number int) (RollbackResult, error) {
	return call[RollbackResult](ctx, c, http.MethodPost, rollbackPath+"?revision="+strconv.Itoa(number))
}
