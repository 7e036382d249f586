// Package doctor finds what keeps a configuration from working on this host. It changes
// no setting, and needs no running balancer.
//
// Start at Run in doctor.go. The checks of a backend start in backends.go, those of the way to
// the clients are in clients.go, and prober.go sends their raw packets.
package doctor

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/l4/conflict"
)

// Level is how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Note    Level = "note"    // worth knowing, or not tested
	Warning Level = "warning" // traffic flows slowly or not all of it, or the doctor could not tell
	Fault   Level = "fault"   // fwd will not start, or traffic is lost
)

// Finding is the result of one check. All but the OK ones have a remedy.
type Finding struct {
	Level   Level  `json:"level"`
	Check   string `json:"check"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"`
}

// Report is what `fwd doctor --json` prints.
type Report struct {
	Findings []Finding `json:"findings"`
	Faults   int       `json:"faults"`
	Warnings int       `json:"warnings"`
}

// Options say how to probe.
type Options struct {
	Timeout time.Duration // for each answer
	// Clients holds at most one real client of each family, to which replies are followed.
	Clients []netip.Addr
}

type findings []Finding

func (f *findings) add(level Level, check, message, remedy string) {
	*f = append(*f, Finding{level, check, message, remedy})
}

func (f *findings) addOK(check, format string, args ...any) {
	f.add(OK, check, fmt.Sprintf(format, args...), "")
}

func (f findings) has(level Level) bool {
	return slices.ContainsFunc(f, func(finding Finding) bool { return finding.Level == level })
}

// addError turns one of fwd's own errors, which read "cause; remedy", into a finding.
func (f *findings) addError(level Level, check, text string) {
	cause, remedy, _ := strings.Cut(text, "; ")
	f.add(level, check, cause, cmp.Or(remedy, "correct that, and run fwd doctor again"))
}

// checker holds what one run has found so far.
type checker struct {
	Options
	findings
	cfg *config.Config
	// running is the balancer's status, if one answered. stopped is set if none is running. With
	// neither, fwd may be running but could not be asked.
	running *admin.Status
	stopped bool
	routes  *fib.Table // nil without a usable dataplane
	prober  *prober    // nil if packets cannot be sent
	// blind is set if fwd may be running, and the doctor cannot see the packets that it takes.
	blind    bool
	holders  map[netip.Addr]conflict.Finding
	ways     map[listener]findings // what is amiss between the clients and this host
	weighted sync.Map              // the poolFamily of each backend that may get traffic
}

// Run runs every check. It fails only when ctx ends.
func Run(ctx context.Context, cfg *config.Config, options Options) (Report, error) {
	c := &checker{Options: options, cfg: cfg}
	c.checkInstance(ctx)
	if cfg.HasDataplane() {
		c.checkKernel()
		c.checkPrivileges()
		c.noteFirewall()
		c.readRoutes()
	}
	listeners := c.listenersByPool()
	if c.routes != nil {
		c.checkInterfaces()
		c.checkPlan()
		var err error
		c.prober, err = openProber(options.Timeout, c.probePorts())
		if err != nil {
			c.add(Warning, "backend", fmt.Sprintf("VIPs, ARP, reply paths and frame sizes were not tested: %v", err), "run fwd doctor as root")
		} else {
			defer c.prober.close()
			c.awaitLinks(ctx)
			c.checkConflicts(ctx)
			defer c.watchWorkers(ctx)()
			c.checkClientWays(ctx, listeners)
		}
	}
	c.checkBackends(ctx, listeners)
	c.checkServices()
	return c.report(), context.Cause(ctx)
}

// report leaves out repeats, such as one cause that many backends share.
func (f findings) report() (r Report) {
	seen := map[Finding]bool{}
	r.Findings = slices.DeleteFunc(f, func(finding Finding) bool {
		repeated := seen[finding]
		seen[finding] = true
		return repeated
	})
	for _, finding := range r.Findings {
		switch finding.Level {
		case Fault:
			r.Faults++
		case Warning:
			r.Warnings++
		}
	}
	return r
}
