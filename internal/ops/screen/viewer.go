package screen

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/printable"
)

const (
	defaultSampleInterval = 250 * time.Millisecond
	// pipeHeight is the height to assume when the output is not a terminal.
	pipeHeight = 60

	enterScreen = "\x1b[?1049h\x1b[?25l" // the alternate screen, without a cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	home        = "\x1b[H"
	clearLine   = "\x1b[2K"
	clearBelow  = "\x1b[J"
)

// Viewer shows the status of one balancer.
type Viewer struct {
	Fetch    func(context.Context) (admin.Status, error)
	Out      *os.File
	Pool     string        // only this pool and its services, in full
	Fleet    bool          // the fleet's nodes instead
	All      bool          // more than a screen, if need be
	Interval time.Duration // between samples, or 0 for the default
}

// Sample asks for the status once.
func (v Viewer) Sample(ctx context.Context) (admin.Status, error) {
	status, err := v.Fetch(ctx)
	if status.Warnings == nil { // an older fwd lists none
		status.Warnings = status.ListWarnings()
	}
	switch {
	case err != nil:
	case v.Pool != "":
		err = filterByPool(&status, v.Pool)
	case v.Fleet && status.Fleet == nil:
		err = admin.ErrNoFleet
	case v.Fleet && status.Fleet.Nodes == nil:
		err = errors.New("the running fwd is too old for --fleet; run `fwd upgrade`")
	}
	return status, err
}

// Part returns what to print of a sample as JSON.
func (v Viewer) Part(status admin.Status) any {
	if v.Fleet {
		return status.Fleet
	}
	return status
}

func (v Viewer) render(now, before *admin.Status, layout Layout) []string {
	if v.Fleet {
		return renderFleet(now, layout)
	}
	return render(now, before, layout)
}

func filterByPool(status *admin.Status, pool string) error {
	at := slices.IndexFunc(status.Pools, func(p admin.Pool) bool { return p.Name == pool })
	if at < 0 {
		return fmt.Errorf("no pool is named %q; fwd status --all lists them", pool)
	}
	status.Pools = status.Pools[at : at+1]
	status.Services = slices.DeleteFunc(status.Services, func(s admin.Service) bool { return !slices.Contains(s.PoolNames(), pool) })
	return nil
}

// Show prints one screen. Unless there has been no traffic at all, it takes two samples for the rates.
func (v Viewer) Show(ctx context.Context) error {
	before, err := v.Sample(ctx)
	if err != nil {
		return err
	}
	now := before
	hasTraffic := len(before.Drops) > 0 || slices.ContainsFunc(before.Services, func(s admin.Service) bool {
		return s.Traffic != admin.Traffic{} || s.Proxy() != nil && len(s.Proxy().Faults) > 0
	})
	if hasTraffic && !v.Fleet || v.Interval > 0 {
		completed := concurrent.Sleep(ctx, cmp.Or(v.Interval, defaultSampleInterval), nil)
		if completed {
			now, err = v.Sample(ctx)
		}
		if err != nil {
			return err
		}
	}
	layout, _ := v.layout()
	if v.All || v.Pool != "" || v.Fleet {
		layout.Width, layout.Height = 0, 0
	}
	_, err = fmt.Fprintln(v.Out, strings.Join(v.render(&now, &before, layout), "\n"))
	return err
}

// Watch redraws a terminal, or else prints screen after screen, until ctx ends. Only the first
// sample must succeed, so it keeps running while the balancer restarts.
func (v Viewer) Watch(ctx context.Context) error {
	now, err := v.Sample(ctx)
	if err != nil {
		return err
	}
	if _, terminal := v.layout(); terminal {
		fmt.Fprint(v.Out, enterScreen)
		defer fmt.Fprint(v.Out, leaveScreen)
	}
	for before := now; ctx.Err() == nil; {
		if failed := v.draw(&now, &before, err); failed != nil {
			return failed
		}
		concurrent.Sleep(ctx, cmp.Or(v.Interval, time.Second), nil)
		before = now
		now, err = v.Sample(ctx)
	}
	return nil
}

func (v Viewer) draw(now, before *admin.Status, fetchErr error) (err error) {
	layout, terminal := v.layout()
	height := layout.Height
	if v.All || v.Pool != "" && !terminal {
		layout.Height = 0
	}
	var lines []string
	if fetchErr == nil {
		lines = v.render(now, before, layout)
	} else {
		lines = []string{time.Now().Format(time.TimeOnly) + " " + printable.Escape(fetchErr.Error())}
	}
	text := strings.Join(lines, "\n") + "\n\n"
	if terminal {
		text = home + clearLine + strings.Join(lines[:min(len(lines), height)], "\n"+clearLine) + "\n" + clearBelow
	}
	_, err = fmt.Fprint(v.Out, text)
	return err
}

// Stream prints a line of JSON for each sample, until ctx ends or one fails.
func (v Viewer) Stream(ctx context.Context) error {
	for {
		status, err := v.Sample(ctx)
		if err == nil {
			err = json.NewEncoder(printable.JSONWriter(v.Out)).Encode(v.Part(status))
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
		completed := concurrent.Sleep(ctx, cmp.Or(v.Interval, time.Second), nil)
		if !completed {
			return nil
		}
	}
}

// layout measures the terminal, less one line for the prompt. See no-color.org for NO_COLOR.
func (v Viewer) layout() (layout Layout, terminal bool) {
	size, err := unix.IoctlGetWinsize(int(v.Out.Fd()), unix.TIOCGWINSZ)
	if err != nil || os.Getenv("TERM") == "dumb" {
		return Layout{Height: pipeHeight}, false
	}
	return Layout{Width: int(size.Col), Height: max(cmp.Or(int(size.Row), pipeHeight)-1, 1), Colour: os.Getenv("NO_COLOR") == ""}, true
}
