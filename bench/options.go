package main

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

// maxFlows is the most that the rig's snat addresses have ports for.
const maxFlows = 20_000_000

type options struct {
	fwd, out   string
	sections   []string
	modes      []wire.Rewrite
	flows      []int // empty: each section's own
	rounds     int
	slice      time.Duration
	cpuProfile string
	needPktgen bool
	hold       string
	holdFor    time.Duration
}

func parseOptions(flags *flag.FlagSet, args []string) (options, error) {
	o := options{modes: []wire.Rewrite{wire.DSR, wire.NAT, wire.FullNAT, wire.IPIP}}
	for _, s := range sections {
		o.sections = append(o.sections, s.name)
	}
	flags.StringVar(&o.fwd, "fwd", "bin/fwd", "the fwd `binary` to measure")
	flags.StringVar(&o.out, "out", "bin/results", "the `folder` for bench.md, bench.json and bench.svg")
	flags.Func("sections", "a `list` from "+strings.Join(o.sections, ",")+" (default all)", listOf(&o.sections, oneOf[string](o.sections)))
	flags.Func("modes", "a `list` from "+strings.Join(report.Modes, ",")+" (default all)", listOf(&o.modes, oneOf[wire.Rewrite](report.Modes)))
	flags.Func("flows", "a `list` such as 1k,200k,10m,new, where new makes every packet a new flow (default: each section's own)", listOf(&o.flows, parseFlows))
	flags.IntVar(&o.rounds, "rounds", 24, "turns of each contender; open and tcp take an eighth as many")
	flags.DurationVar(&o.slice, "slice", 30*time.Millisecond, "length of a turn; ten times this in open and tcp")
	flags.StringVar(&o.cpuProfile, "cpuprofile", "", "write a CPU profile of the pipeline section, else of the cores section, or of a held pipeline, to this `file`")
	flags.BoolVar(&o.needPktgen, "pktgen", false, "fail the open section if the kernel has no pktgen, rather than use our own sender")
	flags.StringVar(&o.hold, "hold", "", "run only this `contender`, for a profiler: "+strings.Join(holdNames(), ", "))
	flags.DurationVar(&o.holdFor, "for", 10*time.Second, "how long -hold runs, up to an hour")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	err := o.check(flags)
	if err != nil {
		fmt.Fprintln(flags.Output(), "bench:", err)
	}
	return o, err
}

func (o *options) check(flags *flag.FlagSet) error {
	given := map[string]bool{}
	flags.Visit(func(f *flag.Flag) { given[f.Name] = true })
	switch {
	case flags.NArg() > 0:
		return fmt.Errorf("unexpected argument %q; lists take commas, and -h shows the flags", flags.Arg(0))
	case o.rounds < 1 || o.rounds > 10_000:
		return errors.New("-rounds must be from 1 to 10000")
	case o.slice < time.Millisecond || o.slice > 10*time.Second:
		return errors.New("-slice must be from 1ms to 10s")
	case o.cpuProfile != "" && !slices.Contains(o.sections, "pipeline") && !slices.Contains(o.sections, "cores"):
		return errors.New("-cpuprofile needs the pipeline section, or the cores section")
	case o.cpuProfile != "" && o.hold != "" && !strings.Contains(o.hold, pipelineSuffix):
		return errors.New("-cpuprofile sees only this process: hold a pipeline, such as nat+pipeline, or use perf")
	case o.needPktgen && !slices.Contains(o.sections, "open"):
		return errors.New("-pktgen needs the open section")
	case given["flows"] && o.onlySections("tcp", "failover", "maglev"):
		return errors.New("-flows has no effect on the tcp, failover and maglev sections; leave it out")
	case (given["rounds"] || given["slice"]) && o.onlySections("failover"):
		return errors.New("-rounds and -slice have no effect on the failover section; leave them out")
	case (given["modes"] || given["slice"]) && o.onlySections("maglev"):
		return errors.New("-modes and -slice have no effect on the maglev section; leave them out")
	case o.hold == "" && given["for"]:
		return errors.New("-for needs -hold")
	case o.hold == "":
		return nil
	case !slices.Contains(holdNames(), o.hold):
		return fmt.Errorf("-hold takes one of %s", strings.Join(holdNames(), ", "))
	case o.holdFor <= 0 || o.holdFor > time.Hour:
		return errors.New("-for must be above 0 and at most 1h")
	case len(o.flows) > 1:
		return errors.New("-hold takes one number in -flows")
	}
	for _, name := range []string{"out", "sections", "modes", "rounds", "slice", "pktgen"} {
		if given[name] {
			return fmt.Errorf("-%s has no effect with -hold; leave it out", name)
		}
	}
	return nil
}

func (o *options) onlySections(names ...string) bool {
	return !slices.ContainsFunc(o.sections, func(s string) bool { return !slices.Contains(names, s) })
}

func listOf[T comparable](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		*list = nil
		for word := range strings.SplitSeq(strings.ToLower(text), ",") {
			item, err := parse(strings.TrimSpace(word))
			if err != nil {
				return err
			}
			if !slices.Contains(*list, item) {
				*list = append(*list, item)
			}
		}
		return nil
	}
}

func oneOf[T ~string](choices []string) func(string) (T, error) {
	return func(word string) (T, error) {
		if !slices.Contains(choices, word) {
			return "", fmt.Errorf("%q is not one of %s", word, strings.Join(choices, ", "))
		}
		return T(word), nil
	}
}

func parseFlows(word string) (int, error) {
	if word == "new" {
		return rig.NewFlows, nil
	}
	n, err := strconv.Atoi(strings.NewReplacer("k", "000", "m", "000000").Replace(word))
	if err != nil || n < 16 || n > maxFlows {
		return 0, fmt.Errorf("%q is neither new nor a number of flows from 16 to 20m", word)
	}
	return n, nil
}

// extremeModes returns the modes with the least and the most state for each flow,
// unless -modes chose some. The others would take time and show nothing new.
func (o *options) extremeModes() []wire.Rewrite {
	if len(o.modes) == len(report.Modes) {
		return []wire.Rewrite{wire.DSR, wire.FullNAT}
	}
	return o.modes
}

// flowsOr returns the flow counts that were asked for, or else these.
func (o *options) flowsOr(defaults ...int) []int {
	if len(o.flows) > 0 {
		return o.flows
	}
	return defaults
}

// caseName names a flow count in the report.
func caseName(flows int) string {
	switch {
	case flows == rig.NewFlows:
		return "every packet a new flow"
	case flows%1_000_000 == 0:
		return fmt.Sprintf("%d million flows", flows/1_000_000)
	}
	return withCommas(flows) + " flows"
}

func withCommas(n int) string { return message.NewPrinter(language.English).Sprint(n) }
