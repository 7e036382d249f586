package control

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/sys/printable"
)

const savedFindingsVersion = 1

// savedFindings is a stored format. Its file's time says when it was last true.
type savedFindings struct {
	Version  int            `json:"version"`
	Findings []pool.Finding `json:"findings"`
}

// findingsFiles keep what the health checks have found, as the flows are kept: beside the socket
// against a crash, and in state_dir after a stop. Without findings there is no file. A start can do
// without them, so no failure here is an error.
type findingsFiles struct {
	live, stopped string
	written       []pool.Finding
}

func newFindingsFiles(cfg *config.Config) *findingsFiles {
	return &findingsFiles{live: flowstore.BesideSocket(cfg.Admin.Socket, "health.json"), stopped: filepath.Join(cfg.StateDir, "health.json")}
}

func (f *findingsFiles) read() (findings []pool.Finding, age time.Duration) {
	for _, path := range []string{f.live, f.stopped} {
		var saved savedFindings
		data, _ := os.ReadFile(path)
		if info, err := os.Stat(path); err == nil && json.Unmarshal(data, &saved) == nil && saved.Version == savedFindingsVersion {
			return saved.Findings, time.Since(info.ModTime()).Abs()
		}
	}
	return nil, 0
}

func encodeFindings(findings []pool.Finding) []byte {
	data, _ := json.Marshal(savedFindings{savedFindingsVersion, findings}) // plain data
	return printable.JSON(data)
}

func (f *findingsFiles) update(findings []pool.Finding) {
	switch now := time.Now(); {
	case len(findings) == 0:
		_ = os.Remove(f.live)
	case slices.Equal(findings, f.written) && os.Chtimes(f.live, now, now) == nil:
	default:
		_ = replaceUnsynced(f.live, encodeFindings(findings))
	}
	f.written = findings
}

func (f *findingsFiles) close(findings []pool.Finding) {
	if len(findings) > 0 {
		_ = atomicfile.WriteFile(f.stopped, encodeFindings(findings))
	}
	_ = os.Remove(f.live)
}
