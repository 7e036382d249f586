package trace

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"example.com/fwd/internal/wire/packet"
)

func header(proto uint8, class packet.Class, src, dst string, flags uint8) Header {
	return Header{Tuple: packet.NewTuple(proto, netip.MustParseAddrPort(src), netip.MustParseAddrPort(dst)), Parsed: true, Class: class, Flags: flags}
}

// The samples, by letter.
var samples = []Header{
	header(packet.TCP, packet.Segment, "203.0.113.5:4000", "192.0.2.10:80", packet.SYN),            // a
	header(packet.TCP, packet.Segment, "192.0.2.10:80", "203.0.113.5:4000", packet.RST|packet.ACK), // b
	header(packet.UDP, packet.Segment, "[2001:db8::5]:53", "[2001:db8:1::1]:443", 0),               // c
	header(packet.ICMPv4, packet.ICMP, "198.51.100.1:0", "192.0.2.10:0", 0),                        // d
	header(packet.UDP, packet.Fragment, "203.0.113.6:0", "192.0.2.10:0", 0),                        // e
	{}, // f
}

func matched(f Filter) (letters string) {
	for i := range samples {
		if f.Match(&samples[i]) {
			letters += string(rune('a' + i))
		}
	}
	return letters
}

var filters = map[string]string{
	"":                           "abcdef",
	"tcp":                        "ab",
	"udp":                        "ce",
	"icmp":                       "d",
	"icmp6":                      "",
	"ip":                         "abde",
	"ip6":                        "c",
	"not ip":                     "cf",
	"syn || rst":                 "ab",
	"fin":                        "",
	"host 203.0.113.5":           "ab",
	"src 203.0.113.5":            "a",
	"dst host ::ffff:192.0.2.10": "ade",
	"src net 203.0.113.9/24":     "ae",
	"net 0.0.0.0/0":              "abde",
	"net ::/0":                   "c",
	"ip6 host 2001:db8::5":       "c",
	"port 0":                     "",
	"port 80 or 443":             "abc",
	"tcp dst port 80 or 443":     "a",
	"portrange 53-80":            "abc",
	"src portrange 54-79":        "",
	"udp or tcp and port 80":     "ab",
	"udp or (tcp and port 80)":   "abce",
	"!(tcp||udp)&&ip":            "d",
	"not not tcp and not syn":    "b",

	strings.Repeat("fin or (", maxTests-1) + "syn" + strings.Repeat(")", maxTests-1):               "a",
	"syn or (" + strings.Repeat("fin and (", maxTests-2) + "fin" + strings.Repeat(")", maxTests-1): "a",
}

func TestFilters(t *testing.T) {
	for text, want := range filters {
		if f, err := ParseFilter(text); err != nil || matched(f) != want {
			t.Errorf("%q matches %q with error %v, want %q", text, matched(f), err, want)
		}
	}
}

var faultyFilters = map[string]string{
	"prot 80":           `"prot" is not known here; use`,
	"80":                `"80" is not known`,
	"port 80 or tpc":    `"tpc" is not known`,
	"tcp udp":           "expected `and` or `or` before \"udp\"",
	"tcp)":              `before ")"`,
	"(tcp":              "closing parenthesis",
	"()":                `")" is not known`,
	"tcp and":           "ends where a test should follow",
	"host":              "needs an IP address",
	"host example.com":  "needs an IP address",
	"host fe80::1%eth0": "needs an IP address",
	"net 10.0.0.0":      "needs a prefix",
	"port 65536":        "up to 65535",
	"portrange 90-80":   "needs a range",
	"tcp[13] & 2 != 0":  "is not known",

	strings.Repeat("tcp or ", maxTests) + "tcp": "more than 60 tests",
	strings.Repeat("(", 1<<20):                  "longer than 2048 bytes",
}

func TestFaultyFiltersAreExplained(t *testing.T) {
	for text, want := range faultyFilters {
		if _, err := ParseFilter(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

// FuzzFilter checks that the negation of any valid filter matches exactly the other samples.
func FuzzFilter(f *testing.F) {
	for _, seeds := range []map[string]string{filters, faultyFilters} {
		for text := range seeds {
			f.Add(text[:min(len(text), maxFilterSize)])
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		const wrapping = len("not ()")
		filter, err := ParseFilter(text)
		if err != nil || strings.TrimSpace(text) == "" || len(text)+wrapping > maxFilterSize {
			return
		}
		opposite, err := ParseFilter("not (" + text + ")")
		if err != nil {
			t.Fatal(err)
		}
		for i := range samples {
			if filter.Match(&samples[i]) == opposite.Match(&samples[i]) {
				t.Fatalf("%q and its negation agree on sample %d", text, i)
			}
		}
	})
}

func TestNetsHoldEveryPacketThatMatches(t *testing.T) {
	for filter, want := range map[string]string{
		"":                                      "[::/0]",
		"tcp port 80 and src host 10.0.0.1":     "[10.0.0.1/32]",
		"(net 10.0.0.0/8 or host 2001:db8::1)":  "[10.0.0.0/8 2001:db8::1/128]",
		"host 10.0.0.1 or port 80":              "[::/0]",
		"not host 10.0.0.1":                     "[::/0]",
		"not host 10.0.0.1 and net 10.0.0.0/24": "[10.0.0.0/24]",
	} {
		f, err := ParseFilter(filter)
		if got := fmt.Sprint(f.Nets()); err != nil || got != want {
			t.Errorf("%q is confined to %s, want %s; %v", filter, got, want, err)
		}
	}
}
