package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/internal/sys/host"
)

// write prints the report and saves it in all its forms.
func (b *bench) write(results io.Writer) error {
	b.report.Seconds = time.Since(b.report.Began).Seconds()
	b.addTargets()
	markdown := b.report.Markdown()
	_, printErr := io.WriteString(results, "\n"+markdown)
	data, err := json.MarshalIndent(b.report, "", "  ")
	if err != nil {
		return err
	}
	files := map[string]string{"bench.md": markdown, "bench.json": string(data) + "\n", "bench.svg": b.report.SVG(panels(&b.report))}
	for name, content := range files {
		if err := os.WriteFile(filepath.Join(b.out, name), []byte(content), 0o644); err != nil {
			return errors.Join(printErr, err)
		}
	}
	b.logf("wrote bench.md, bench.json and bench.svg to %s", b.out)
	return printErr
}

func describeMachine(ctx context.Context, fwd string) report.Machine {
	m := report.Machine{CPU: runtime.GOARCH, CPUs: runtime.NumCPU(), MemoryMiB: host.Memory() >> 20, Kernel: host.KernelRelease()}
	if cpuinfo, err := os.ReadFile("/proc/cpuinfo"); err == nil {
		if model := regexp.MustCompile(`model name\s*: (.+)`).FindSubmatch(cpuinfo); model != nil {
			m.CPU = string(model[1])
		}
		m.Virtual = strings.Contains(string(cpuinfo), " hypervisor")
	}
	m.Versions = map[string]string{"go": runtime.Version()}
	for _, command := range [][]string{{fwd, "version"}, {"nft", "--version"}, {"haproxy", "-v"}, {"iperf3", "--version"}} {
		if output, err := exec.CommandContext(ctx, command[0], command[1]).Output(); err == nil {
			line, _, _ := strings.Cut(string(output), "\n")
			m.Versions[filepath.Base(command[0])], _, _ = strings.Cut(line, " - ")
		}
	}
	return m
}
