package config

import "time"

// BFD is the failure detection with one router (RFC 5880). The zero value is off.
type BFD struct {
	Interval   time.Duration
	Multiplier int
	Multihop   bool
}

// On reports whether BFD is used.
func (b BFD) On() bool { return b.Interval > 0 }

// DetectionTime is how long the router waits for a silent node.
func (b BFD) DetectionTime() time.Duration { return b.Interval * time.Duration(b.Multiplier) }

var bfdType = boolOrMappingOf(bfdKeys).definedAs("bfd")

var bfdKeys = keyList{
	{Name: "interval", Type: durationType(50*time.Millisecond, 10*time.Second), Default: "300ms", Help: "The time between packets, both ways. The router may ask for longer."},
	{Name: "multiplier", Type: integerType(2, 255), Default: 3, Help: "After so many intervals of silence the router drops this node's routes."},
	{Name: "multihop", Type: boolType, Default: false, Help: "Use multihop BFD with an internal router. A peer with multihop always does."},
}

func bfd(f field) BFD {
	s, on := f.optionalSection()
	if !on {
		return BFD{}
	}
	return BFD{Interval: s.get("interval").duration(), Multiplier: s.get("multiplier").integer(), Multihop: s.get("multihop").boolean()}
}
