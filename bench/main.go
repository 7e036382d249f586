// Bench measures fwd beside baselines such as nftables and HAProxy, inside network
// namespaces of its own. It needs root; `make bench` builds and runs it.
//
// Each section fills one table of the report. Within a section the contenders take
// short turns, one each in every round, so that the machine's drift affects them
// all alike. Start reading at sections in main.go.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/web"
	"example.com/fwd/internal/lab"
)

// section is one part of the benchmark. It fills one table.
type section struct {
	name string
	run  func(*bench, context.Context, *report.Table) error
}

var sections = []section{
	{"loop", (*bench).closedLoop},
	{"traffic", (*bench).trafficKinds},
	{"access", (*bench).access},
	{"pipeline", (*bench).pipeline},
	{"cores", (*bench).cores},
	{"open", (*bench).openLoop},
	{"tcp", (*bench).tcp},
	{"http", (*bench).http},
	{"streams", (*bench).streams},
	{"idle", (*bench).idleConnections},
	{"hedging", (*bench).hedging},
	{"scale", (*bench).scale},
	{"upgrade", (*bench).upgrade},
	{"failover", (*bench).failover},
	{"maglev", (*bench).maglev},
}

// bench is one invocation.
type bench struct {
	options
	cpus     rig.CPUs
	report   report.Report
	progress io.Writer
	// contenders closes what the current comparison has started; see endComparison.
	contenders lab.Lab
}

func main() {
	if len(os.Args) == 3 && os.Args[1] == web.ReverseProxyCommand {
		log.Fatal(web.ServeReverseProxy(os.Args[2]))
	}
	o, err := parseOptions(flag.NewFlagSet("bench", flag.ContinueOnError), os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, o, os.Stdout, os.Stderr)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options, results, progress io.Writer) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("building network namespaces needs root: run `make bench`")
	}
	if _, err := exec.LookPath(o.fwd); err != nil {
		return fmt.Errorf("%w; run `make build`, or name the binary with -fwd", err)
	}
	b := &bench{options: o, progress: progress, report: report.Report{Began: time.Now(), Arguments: os.Args[1:]}}
	b.cpus, err = rig.ChooseCPUs()
	if err != nil {
		return err
	}
	// As in fwd, spinning threads each occupy a P, so add two for the other goroutines.
	runtime.GOMAXPROCS(runtime.NumCPU() + 2)
	if o.hold != "" {
		return b.holdOne(ctx, results)
	}
	if err := os.MkdirAll(o.out, 0o755); err != nil {
		return fmt.Errorf("%w; name another folder with -out", err)
	}
	b.report.Machine = describeMachine(ctx, o.fwd)
	// What was measured before a failure or an interrupt is still written.
	return errors.Join(b.runSections(ctx), b.write(results))
}

func (b *bench) runSections(ctx context.Context) (failures error) {
	for _, s := range sections {
		if !slices.Contains(b.sections, s.name) {
			continue
		}
		table := &report.Table{Name: s.name}
		b.report.Tables = append(b.report.Tables, table)
		err := b.endComparison(table, s.run(b, ctx, table))
		if ctx.Err() != nil {
			table.Note("Interrupted.")
			return errors.Join(failures, context.Cause(ctx))
		}
		if err != nil {
			b.logf("%s failed: %v", s.name, err)
			table.Note("Failed: " + err.Error())
			failures = errors.Join(failures, fmt.Errorf("%s: %w", s.name, err))
		}
	}
	return failures
}

// logf prints a line of progress, with the time elapsed.
func (b *bench) logf(format string, args ...any) {
	elapsed := int(time.Since(b.report.Began).Seconds())
	fmt.Fprintf(b.progress, "%d:%02d %s\n", elapsed/60, elapsed%60, fmt.Sprintf(format, args...))
}
