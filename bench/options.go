package main

import (
	"errors"
	"flag"
	"fmt"
	"os/exec"
	"regexp"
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

var (
	commonModes = []wire.Rewrite{wire.DSR, wire.NAT, wire.FullNAT, wire.IPIP}
	allModes    = slices.Concat(commonModes, []wire.Rewrite{wire.GRE, wire.GUE})
)

type options struct {
	fwd, out    string
	sections    []string
	modes       []wire.Rewrite // chosenModes, or else commonModes
	chosenModes []wire.Rewrite // empty: each case's own
	traffic     []wire.Traffic // empty: each section's own
	outside     []rig.Outside
	flows       []int // empty: each section's own
	rounds      int
	slice       time.Duration
	cpuProfile  string
	needPktgen  bool
	hold        string
	holdFor     time.Duration
}

func parseOptions(flags *flag.FlagSet, args []string) (options, error) {
	var o options
	for _, s := range sections {
		o.sections = append(o.sections, s.name)
	}
	flags.StringVar(&o.fwd, "fwd", "bin/fwd", "the fwd `binary` to measure")
	flags.StringVar(&o.out, "out", "bin/results", "the `folder` for bench.md, bench.json and bench.svg")
	flags.Func("sections", "a `list` from "+strings.Join(o.sections, ",")+" (default all)", listOf(&o.sections, oneOf[string](o.sections)))
	flags.Func("modes", "a `list` from "+strings.Join(report.Modes, ",")+" (default: each case's own); the traffic section takes the first in all variants", listOf(&o.chosenModes, oneOf[wire.Rewrite](report.Modes)))
	flags.Func("traffic", "a `list` from "+strings.Join(wire.KindNames, ",")+", each with a 6 after it for IPv6, for the loop and traffic sections and -hold (default: each section's own)", listOf(&o.traffic, parseTraffic))
	flags.Func("contender", "time another balancer beside ipip in the traffic section, given as `'NAME=COMMAND ARGS'`; may be repeated, and the targets are for the first.\n"+rig.OutsideContract, o.addOutside)
	flags.Func("flows", "a `list` such as 1k,200k,10m,new, where new makes every packet a new flow (default: each section's own)", listOf(&o.flows, parseFlows))
	flags.IntVar(&o.rounds, "rounds", 24, "turns of each contender; open, tcp, http and floods take an eighth as many")
	flags.DurationVar(&o.slice, "slice", 30*time.Millisecond, "length of a turn; ten times this in open and tcp, and at least 1s for floods")
	flags.StringVar(&o.cpuProfile, "cpuprofile", "", "write a CPU profile of the pipeline section, else of the cores section, or of a held pipeline, to this `file`")
	flags.BoolVar(&o.needPktgen, "pktgen", false, "fail the open section if the kernel has no pktgen, rather than use our own sender")
	flags.StringVar(&o.hold, "hold", "", "run only this `contender`, for a profiler: "+holdHelp)
	flags.DurationVar(&o.holdFor, "for", 10*time.Second, "how long -hold runs, up to an hour")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	o.modes = listOr(o.chosenModes, commonModes...)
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
	case o.hold == "" && given["traffic"] && !slices.Contains(o.sections, "traffic") && (!slices.Contains(o.sections, "loop") || o.chosenLoads(loopLoads) == nil):
		return errors.New("-traffic needs the traffic section; the loop section takes udp and udp6")
	case o.hold == "" && given["contender"] && !slices.Contains(o.sections, "traffic"):
		return errors.New("-contender needs the traffic section")
	case o.hold == "" && given["for"]:
		return errors.New("-for needs -hold")
	case o.hold == "":
		return nil
	case !slices.Contains(o.holdNames(), o.hold):
		return errors.New("-hold takes " + holdHelp)
	case o.holdFor <= 0 || o.holdFor > time.Hour:
		return errors.New("-for must be above 0 and at most 1h")
	case len(o.flows) > 1 || len(o.traffic) > 1:
		return errors.New("-hold takes one number in -flows, and one kind in -traffic")
	case strings.Contains(o.hold, pipelineSuffix) && o.heldLoad().Kind != wire.Datagrams:
		return errors.New("a held pipeline takes only udp or udp6 in -traffic")
	}
	for _, name := range []string{"out", "sections", "modes", "rounds", "slice", "pktgen"} {
		if given[name] {
			return fmt.Errorf("-%s has no effect with -hold; leave it out", name)
		}
	}
	return nil
}

func (o *options) addOutside(text string) error {
	name, command, _ := strings.Cut(text, "=")
	words := strings.Fields(command)
	if len(words) == 0 || !regexp.MustCompile(`^[\w.-]+$`).MatchString(name) || slices.Contains(o.holdNames(), name) {
		return errors.New("want NAME=COMMAND, where NAME is one word that no other contender has")
	}
	o.outside = append(o.outside, rig.Outside{Name: name, Command: words})
	_, err := exec.LookPath(words[0])
	return err
}

func (o *options) outsideNames() (names []string) {
	for _, c := range o.outside {
		names = append(names, c.Name)
	}
	return names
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
	return listOr(o.chosenModes, wire.DSR, wire.FullNAT)
}

// flowsOr returns the flow counts that were asked for, or else these.
func (o *options) flowsOr(defaults ...int) []int { return listOr(o.flows, defaults...) }

func listOr[T any](chosen []T, defaults ...T) []T {
	if len(chosen) > 0 {
		return chosen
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
