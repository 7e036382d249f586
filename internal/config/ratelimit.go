package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"example.com/fwd/internal/policy/acl"
)

// Limits on rate limits.
const (
	maxRate       = 10_000_000 // for one unit of time, and for a burst
	maxRefillTime = 24 * time.Hour
	maxSources    = 1 << 24 // of all limits per source
	ratePattern   = "^" + digitsPattern + "( ?/ ?[smh])?$"
	rateForm      = "a rate such as 100/s, 600/m or 50/h"

	minBandwidth, maxBandwidth acl.Bandwidth = 8e3, 400e9
	bandwidthPattern                         = `^([0-9]{1,12}(\.[0-9]{1,9})?) ?([kKmMgG]?)(bit(/s)?|bps)$`
)

var bandwidthForm = regexp.MustCompile(bandwidthPattern)

var rateLimitKeys = keyList{
	{Name: "flows_per_source", Type: bucketType, Help: "New flows of one source."},
	{Name: "packets_per_source", Type: bucketType, Help: "Packets of one source. Not for the modes http and tcp."},
	{Name: "requests_per_source", Type: bucketType, Help: "http: requests of one source."},
	{Name: "flows", Type: bucketType, Help: "New flows of all sources together."},
	{Name: "packets", Type: bucketType, Help: "Packets of all sources together. Not for the modes http and tcp."},
	{Name: "bandwidth", Type: textType.matching(bandwidthPattern), Help: "Of all clients and both directions together, such as 100Mbit/s."},
	{Name: "max_sources", Type: integerType(64, maxSources), Default: 65536, Help: "Sources that each limit per source tracks."},
}

var bucketKeys = keyList{
	{Name: "rate", Type: textOrDigitsType.matching(ratePattern), Help: "Such as 100/s, 600/m or 50/h. A bare number is for a second.",
		Required: "add " + rateForm},
	{Name: "burst", Type: integerType(1, maxRate), Help: "How many may come at once. The default is the rate's number."},
}

var bucketType = mappingOf(bucketKeys).matching(ratePattern).definedAs("rate")

var rateUnits = map[string]time.Duration{"s": time.Second, "m": time.Minute, "h": time.Hour}

func (a *accessDecoder) rateLimits(f field, service *Service) acl.Limits {
	before, s := a.errorCount, f.section()
	limits := acl.Limits{
		Flows:     acl.Limit{PerSource: s.get("flows_per_source").tokenBucket(), Total: s.get("flows").tokenBucket()},
		Packets:   acl.Limit{PerSource: s.get("packets_per_source").tokenBucket(), Total: s.get("packets").tokenBucket()},
		Bandwidth: s.get("bandwidth").bandwidth(),
	}
	requests := s.get("requests_per_source").tokenBucket()
	if service.Mode.IsProxy() {
		s.forbid("when the mode is "+string(service.Mode), "packets", "packets_per_source")
	}
	if service.Mode != ModeHTTP && service.Mode != "" {
		s.forbid("unless the mode is http", "requests_per_source")
	}
	if service.Tracking == TrackOnChange {
		s.forbid("with tracking: on_change, which does not see every new flow", "flows", "flows_per_source")
	}
	tables := 0
	for _, rate := range []acl.Rate{limits.Flows.PerSource, limits.Packets.PerSource, requests} {
		if rate != (acl.Rate{}) {
			tables++
		}
	}
	switch {
	case !s.isSet() || a.errorCount > before:
	case len(s.node.entries) == 0:
		a.addf(f.line, "rate_limits is empty; add a limit such as flows_per_source: 100/s, or remove it")
	case tables == 0:
		s.forbid("without a limit per source", "max_sources")
	default:
		limits.MaxSources = s.get("max_sources").integer()
		a.trackSources(f.line, tables*limits.MaxSources)
		if service.Proxy != nil && requests != (acl.Rate{}) {
			service.Proxy.RequestLimit = RequestLimit{requests, limits.MaxSources}
		}
	}
	return limits
}

// bandwidth reads bits per second. It takes no bytes, since MB and Mb are too easily confused.
func (f field) bandwidth() acl.Bandwidth {
	const form = "bits per second with kbit/s, Mbit/s or Gbit/s, as in 100Mbit/s"
	text, ok := f.scalar(form)
	if !ok {
		return 0
	}
	match := bandwidthForm.FindStringSubmatch(text)
	if match == nil {
		f.invalid("is not a bandwidth", "write "+form)
		return 0
	}
	value, _ := strconv.ParseFloat(match[1], 64) // the pattern admits only numbers
	value = math.Round(value * map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[strings.ToLower(match[3])])
	if value < float64(minBandwidth) || value > float64(maxBandwidth) {
		f.invalid("is out of range", fmt.Sprintf("write from %s to %s, or remove the key for no limit", minBandwidth, maxBandwidth))
		return 0
	}
	return acl.Bandwidth(value)
}

// trackSources counts the places that a limit needs for its sources.
func (d *decoder) trackSources(line, places int) {
	if d.sources <= maxSources && d.sources+places > maxSources {
		d.addf(line, "the limits per source track more than %d sources in all; lower max_sources", maxSources)
	}
	d.sources += places
}

// tokenBucket reads a rate, or a mapping of a rate and a burst.
func (f field) tokenBucket() acl.Rate {
	if !f.is(kindMapping) {
		return f.tokenRate()
	}
	s := f.section()
	rate, burst := s.require("rate").tokenRate(), s.get("burst")
	rate.Burst = burst.integerOr(rate.Burst)
	if rate.Every > 0 && rate.Burst > int(maxRefillTime/rate.Every) {
		burst.invalid("takes more than "+shortDuration(maxRefillTime)+" to earn at this rate", "lower it, or raise the rate")
	}
	return rate
}

// tokenRate reads COUNT/UNIT, or a count for a second. The count is the burst too.
func (f field) tokenRate() acl.Rate {
	text, ok := f.scalar(rateForm)
	if !ok {
		return acl.Rate{}
	}
	digits, name, hasUnit := strings.Cut(strings.ReplaceAll(text, " ", ""), "/")
	if !hasUnit {
		name = "s"
	}
	unit, known := rateUnits[strings.ToLower(name)]
	count, err := strconv.Atoi(strings.ReplaceAll(digits, "_", ""))
	switch {
	case !known || !wholeNumber.MatchString(digits):
		f.invalid("is not a rate", "write a whole number and a unit, as in 100/s, 600/m or 50/h")
	case err != nil || count < 1 || count > maxRate:
		f.invalid("is out of range", fmt.Sprintf("write a number from 1 to %d, or remove the key for no limit", maxRate))
	default:
		return acl.Rate{Every: unit / time.Duration(count), Burst: count}
	}
	return acl.Rate{}
}
