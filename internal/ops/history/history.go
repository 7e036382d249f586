// Package history keeps the last few applied configurations, for `fwd rollback`. Each
// revision is a copy of its file in state_dir, listed in a versioned index.
package history

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/atomicfile"
	"example.com/fwd/internal/sys/printable"
)

const (
	// depth is how many revisions are kept besides the one in force.
	depth   = 5
	version = 1
)

type index struct {
	Version   int      `json:"version"`
	Revisions []*entry `json:"revisions"`
}

type entry struct {
	Number    int       `json:"number"`
	Replaced  int       `json:"replaced"`
	AppliedAt time.Time `json:"applied_at"`
	Summary   string    `json:"summary"`
	Dir       string    `json:"dir"`
	SHA256    string    `json:"sha256"`
	// EndedEdits are the edits that were in force with this revision, and that the next file ended.
	EndedEdits []config.Edit `json:"ended_edits,omitempty"`

	unsaved []byte // the text, until its copy has been written
}

// History is the list of revisions. It is not safe for concurrent use. What it cannot
// write to disk, it keeps in memory.
type History struct {
	dir         string
	entries     []*entry // the most recently in force first
	highest     int
	newerFormat bool // a newer fwd wrote the folder, so it is left alone
}

// Open reads the history in a state folder. The result is usable even after an error.
func Open(stateDir string) (*History, error) {
	h := &History{dir: filepath.Join(stateDir, "history")}
	files, _ := os.ReadDir(h.dir) // reading the index says what is wrong
	for _, file := range files {
		if number, err := strconv.Atoi(strings.TrimSuffix(file.Name(), ".yaml")); err == nil {
			h.highest = max(h.highest, number)
		}
	}
	data, err := os.ReadFile(h.indexFile())
	if errors.Is(err, fs.ErrNotExist) {
		return h, nil
	} else if err != nil {
		return h, err
	}
	var stored index
	err = json.Unmarshal(data, &stored)
	h.newerFormat = stored.Version > version
	if h.newerFormat {
		return h, fmt.Errorf("a newer fwd wrote %s in format %d, and this one reads %d", h.indexFile(), stored.Version, version)
	}
	if err != nil || stored.Version != version || slices.ContainsFunc(stored.Revisions, func(e *entry) bool { return e == nil || e.Number < 1 }) {
		return h, fmt.Errorf("%s is damaged; the copies beside it stay", h.indexFile())
	}
	h.entries = stored.Revisions
	for _, e := range h.entries {
		h.highest = max(h.highest, e.Number)
	}
	return h, nil
}

func (h *History) indexFile() string { return filepath.Join(h.dir, "index.json") }

func (h *History) copyPath(e *entry) string {
	return filepath.Join(h.dir, strconv.Itoa(e.Number)+".yaml")
}

func digest(text []byte) string { return fmt.Sprintf("%x", sha256.Sum256(text)) }

// Add notes that a file has been applied, and which edits that has ended. Applying the file in
// force again adds no revision.
func (h *History) Add(source config.Source, summary string, ended ...config.Edit) error {
	e := &entry{Number: h.highest + 1, AppliedAt: time.Now(), Summary: summary, Dir: source.Dir, SHA256: digest(source.Text), unsaved: source.Text}
	if len(h.entries) > 0 {
		current := h.entries[0]
		if current.SHA256 == e.SHA256 && current.Dir == e.Dir {
			if current.unsaved == nil {
				return nil
			}
			return h.save(nil)
		}
		e.Replaced, current.EndedEdits = current.Number, ended
	}
	all := append([]*entry{e}, h.entries...)
	kept := min(len(all), depth+1)
	h.entries, h.highest = all[:kept], e.Number
	return h.save(all[kept:])
}

// MarkRolledBack notes that a revision returned by Find is in force again.
func (h *History) MarkRolledBack(number int) error {
	at := h.indexOf(number)
	e := h.entries[at]
	e.AppliedAt, e.EndedEdits = time.Now(), nil
	h.entries = slices.Insert(slices.Delete(h.entries, at, at+1), 0, e)
	return h.save(nil)
}

// save writes new copies before the index and removes dropped ones after it, so that the
// index never names a missing file.
func (h *History) save(dropped []*entry) error {
	if h.newerFormat {
		return nil
	}
	for _, e := range h.entries {
		if e.unsaved != nil {
			if err := atomicfile.WriteFile(h.copyPath(e), e.unsaved); err != nil {
				return err
			}
			e.unsaved = nil
		}
	}
	data, err := json.MarshalIndent(index{version, h.entries}, "", "  ")
	if err != nil {
		return err
	}
	if err := atomicfile.WriteFile(h.indexFile(), append(printable.JSON(data), '\n')); err != nil {
		return err
	}
	for _, e := range dropped {
		_ = os.Remove(h.copyPath(e)) // one that stays does no harm
	}
	return nil
}

func (h *History) indexOf(number int) int {
	return slices.IndexFunc(h.entries, func(e *entry) bool { return e.Number == number })
}

// Find returns the text of a revision, and its number. Revision 0 stands for
// the one that the current one replaced. Add must have been called.
func (h *History) Find(number int) (config.Source, int, error) {
	current := h.entries[0]
	if number == 0 {
		number = current.Replaced
		if h.indexOf(number) < 0 {
			return config.Source{}, 0, fmt.Errorf("no configuration from before revision %d is kept; see `fwd rollback --list`", current.Number)
		}
	}
	at := h.indexOf(number)
	if at < 0 {
		return config.Source{}, 0, fmt.Errorf("revision %d is not kept; choose one from `fwd rollback --list`", number)
	} else if at == 0 {
		return config.Source{}, 0, fmt.Errorf("revision %d is in force already; choose another from `fwd rollback --list`", number)
	}
	e := h.entries[at]
	source := config.Source{File: h.copyPath(e), Dir: e.Dir, Text: e.unsaved}
	if e.unsaved == nil {
		read, err := config.Read(source.File)
		if err != nil {
			return config.Source{}, 0, err
		}
		source.Text = read.Text
	}
	if digest(source.Text) != e.SHA256 {
		return config.Source{}, 0, fmt.Errorf("%s has changed since it was applied; choose another revision, or copy it over the configuration file and reload", source.File)
	}
	return source, number, nil
}

// EndedSince returns the edits that files have ended since a revision returned by Find was in
// force, the latest first.
func (h *History) EndedSince(number int) (ended []config.Edit) {
	for _, e := range h.entries[:h.indexOf(number)+1] {
		ended = append(ended, e.EndedEdits...)
	}
	return ended
}

// List returns the revisions, starting with the one in force.
func (h *History) List() []admin.Revision {
	list := make([]admin.Revision, len(h.entries))
	for i, e := range h.entries {
		list[i] = admin.Revision{Number: e.Number, AppliedAt: e.AppliedAt, InForce: i == 0, Replaced: e.Replaced, Summary: e.Summary}
		if e.unsaved == nil {
			list[i].Copy = h.copyPath(e)
		}
	}
	return list
}
