package acl

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"
	"unicode"

	"go4.org/netipx"
)

// span is the addresses that one field of a list file names: a prefix, or else a range.
type span struct {
	prefix    netip.Prefix
	addresses netipx.IPRange
	bare      bool // it is an address without a length, which another field may extend
}

// dashes has those that word processors put in place of a hyphen.
const dashes = "-–—−"

// longestField has ample room for a range of IPv6 addresses.
const longestField = 200

var zeroPadded = regexp.MustCompile(`^(\d+\.){0,3}0\d`)

// parseSpan reads an address, a prefix, ADDRESS/NETMASK or FIRST-LAST.
func parseSpan(text string) (span, error) {
	if i := strings.IndexAny(text, dashes); i > 0 && !strings.Contains(text, "%") {
		first, firstErr := parseSpan(strings.TrimSpace(text[:i]))
		if firstErr != nil {
			return span{}, firstErr
		}
		last, err := ParsePrefix(strings.TrimSpace(strings.TrimLeft(text[i:], dashes)))
		if err != nil || strings.Contains(text, "/") {
			return span{}, errors.New("is not a range; write two whole addresses, as in 203.0.113.0-203.0.113.99")
		}
		return between(first.prefix.Addr(), last.Addr())
	}
	host, length, hasLength := strings.Cut(text, "/")
	if strings.Contains(length, ".") {
		if mask, err := netip.ParseAddr(length); err == nil && maskLength(mask) > 0 {
			text = fmt.Sprintf("%s/%d", host, maskLength(mask))
		}
	}
	prefix, err := ParsePrefix(text)
	if err != nil && strings.Count(host, ".") == 3 && zeroPadded.MatchString(host) {
		err = errors.New("has a leading zero, which some programs take for octal; remove it")
	}
	return span{prefix: prefix, bare: !hasLength}, err
}

func between(first, last netip.Addr) (span, error) {
	switch {
	case first.Is4() != last.Is4():
		return span{}, errors.New("has an IPv4 and an IPv6 address, which make no range; put each on a line of its own")
	case last.Less(first):
		return span{}, errors.New("has the higher address first, so it is no range; swap the two, or put each on a line of its own")
	}
	return span{addresses: netipx.IPRangeFrom(first, last)}, nil
}

// rangeEnd returns the address that field begins with, if a range from first could end there.
// alone is whether the field has nothing else.
func rangeEnd(first netip.Addr, field string) (last netip.Addr, alone bool) {
	word := firstWord(strings.TrimPrefix(strings.TrimLeft(field, dashes+" "), "to "))
	if !resemblesAddress(word) {
		return netip.Addr{}, false
	}
	last, err := netip.ParseAddr(word)
	if err != nil || last.Is4() != first.Is4() || last.Less(first) {
		return netip.Addr{}, false
	}
	return last, word == field
}

func firstWord(text string) string {
	if end := strings.IndexFunc(text, func(c rune) bool { return unicode.IsSpace(c) || strings.ContainsRune(",;|(", c) }); end >= 0 {
		return text[:end]
	}
	return text
}

// maskLength returns 0 unless mask is an IPv4 netmask.
func maskLength(mask netip.Addr) int {
	if !mask.Is4() {
		return 0
	}
	ones, _ := net.IPMask(mask.AsSlice()).Size()
	return ones
}

// resemblesAddress tells a field that must be read, or else refused, from one that says something else.
// Dates, times, host names and MAC addresses do not resemble one.
func resemblesAddress(field string) bool {
	if len(field) > longestField {
		return false
	}
	if len(field) > 1 && len(field) <= len("/128") && field[0] == '/' {
		return isDigits(field[1:])
	}
	end := strings.IndexFunc(field, func(c rune) bool {
		return (c < '0' || c > ':') && (c|0x20 < 'a' || c|0x20 > 'f') && c != '.' && c != '*'
	})
	head, tail := field, ""
	if end >= 0 {
		head, tail = field[:end], field[end:]
	}
	if words := strings.TrimLeft(tail, " "); words != tail && words != "" && strings.IndexAny(words, "/"+dashes) != 0 && !resemblesAddress(words) {
		return false // a remark that begins with an address
	}
	first, _, _ := strings.Cut(head, ".")
	dots, colons := strings.Count(head, "."), strings.Count(head, ":")
	name := strings.TrimSuffix(field, ".")
	isHostName := dots > 3 && isLetter(name[len(name)-1])
	return isDigits(first) && (dots >= 3 && !isHostName || dots == 2 && field[len(field)-1] == '.') ||
		colons >= 6 && colons <= 8 || strings.Contains(head, "::") && (tail == "" || !isLetter(tail[0]))
}

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

func isDigits(text string) bool {
	for i := range len(text) {
		if text[i] < '0' || text[i] > '9' {
			return false
		}
	}
	return text != ""
}
