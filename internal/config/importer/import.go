// Package importer turns a set-up of IPVS into a configuration. Start at Import. Each format
// has a reader that gives virtual services in ipvsadm's terms: rules.go, listing.go and
// keepalived*.go. translate.go maps those to fwd's terms, and draft.go writes them.
package importer

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

// Options supply what the input does not say.
type Options struct {
	Interfaces []string
	Marks      Marks
	ConfigID   string // chooses among keepalived's conditional lines
}

// Result is a configuration that passes `fwd check`, and how it differs from the input.
type Result struct {
	Config string `json:"config"`
	Notes  []Note `json:"notes"`
}

// Note names something that is changed or left out. One without a line is about the whole input.
type Note struct {
	File    string `json:"file"`
	Line    int    `json:"line,omitempty"`
	Message string `json:"message"`
}

func (n Note) String() string {
	return config.Position{File: n.File, Line: n.Line}.String() + ": " + n.Message
}

type importer struct {
	Options
	whole    config.Position // the input's name
	timeouts timeouts
	notes    []Note
	noted    map[Note]bool
	names    map[string]int // how many services have asked for each
	// usedMarks are those of Marks that a service has.
	usedMarks map[uint32]bool
}

// timeouts are in seconds. fwd's defaults for TCP are those of IPVS, so 0 stands for them.
type timeouts struct{ established, closing, udp int }

// note takes text from the input only through quote.
func (im *importer) note(at config.Position, format string, args ...any) {
	if n := (Note{at.File, at.Line, fmt.Sprintf(format, args...)}); !im.noted[n] {
		im.notes, im.noted[n] = append(im.notes, n), true
	}
}

func errorAt(at config.Position, format string, args ...any) error {
	return config.Errors{{At: at, Message: fmt.Sprintf(format, args...)}}
}

// quote makes text from the input safe and short enough for one line of a message.
func quote(text string) string {
	const longest = 120
	if len(text) > longest {
		return strconv.Quote(strings.ToValidUTF8(text[:longest], "")) + "..."
	}
	return strconv.Quote(text)
}

// fileName quotes a path only if it could break a line or control a terminal.
func fileName(path string) string {
	if quoted := strconv.Quote(path); quoted != `"`+path+`"` {
		return quoted
	}
	return path
}

// Import translates a keepalived.conf, or the output of ipvsadm-save or `ipvsadm -Ln`.
// Its result has notes even after an error.
func Import(source config.Source, options Options) (Result, error) {
	source.File = fileName(source.File)
	im := &importer{
		Options: options, whole: config.Position{File: source.File}, timeouts: timeouts{udp: 300},
		noted: map[Note]bool{}, names: map[string]int{}, usedMarks: map[uint32]bool{},
	}
	text, err := im.convert(source)
	if err != nil { // there is no result for them to be about
		im.notes = slices.DeleteFunc(im.notes, func(n Note) bool { return n.Line == 0 })
	}
	rank := func(n Note) int { // the input's lines, those of its includes, and then the rest
		switch {
		case n.Line == 0:
			return 2
		case n.File != source.File:
			return 1
		}
		return 0
	}
	slices.SortStableFunc(im.notes, func(a, b Note) int {
		return cmp.Or(rank(a)-rank(b), cmp.Compare(a.File, b.File), a.Line-b.Line)
	})
	return Result{text, im.notes}, err
}

func (im *importer) convert(source config.Source) (string, error) {
	virtuals, err := im.read(source)
	if err != nil {
		return "", err
	}
	var services []*service
	for _, v := range virtuals {
		if s := im.service(v); s != nil {
			services = append(services, s)
		}
	}
	for _, mark := range slices.Sorted(maps.Keys(im.Marks)) {
		if !im.usedMarks[mark] {
			return "", fmt.Errorf("%s has no service for firewall mark %d; correct --fwmark", im.whole, mark)
		}
	}
	text, err := im.dropInvalid(services)
	if err != nil {
		return "", fmt.Errorf("%s: %w", im.whole, err)
	}
	im.note(im.whole, "IPVS works on every interface: see that dataplane.interfaces has all that face clients or backends")
	return text, nil
}

var (
	keepalivedLine = regexp.MustCompile(`(?m)^[^#!\n]*\b(virtual_server(_group)?|vrrp_instance|global_defs)\b|^[ \t]*include[rmwba]?[ \t]`)
	listingLine    = regexp.MustCompile(`(?m)^[ \t]*(IP Virtual Server|IPVS connection entries|Prot LocalAddress|(TCP|UDP|SCTP|FWM) )`)
	ruleLine       = regexp.MustCompile(`(?m)^[ \t]*(ipvsadm +)?--?\w`)
)

// read tells the formats apart by their content.
func (im *importer) read(source config.Source) ([]*virtualService, error) {
	text, err := source.PlainText()
	switch {
	case err != nil:
		return nil, err
	case keepalivedLine.MatchString(text):
		return im.readKeepalived(source)
	case listingLine.MatchString(text):
		im.note(im.whole, "the listing has no health checks, thresholds or timeouts: give each pool a health key, and see `ipvsadm -Ln --thresholds` and `ipvsadm -L --timeout`")
		return im.readListing(text)
	case ruleLine.MatchString(text):
		im.note(im.whole, "the rules have no health checks or timeouts, and may lack thresholds: give each pool a health key, and see `ipvsadm -Ln --thresholds` and `ipvsadm -L --timeout`")
		return im.readRules(text)
	}
	return nil, errorAt(config.Position{File: source.File, Line: 1}, "this is in none of the formats that can be imported; give a keepalived.conf, or the output of `ipvsadm-save -n` or `ipvsadm -Ln`")
}
