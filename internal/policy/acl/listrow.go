package acl

import (
	"errors"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// What a column's name says of it. Each is matched against the name's words.
var (
	addressName = regexp.MustCompile(`\b((src|dst)?ip(s|v)?|(ip)?addr\w*|cidrs?|prefix(es)?|(sub)?net(work)?s?|range|hosts?|start|first|from|begin)\b`)
	hostName    = regexp.MustCompile(`\b((src|dst)?ip(s|v)?|(ip)?addr\w*|hosts?)\b`)
	firstName   = regexp.MustCompile(`\b(ip)?(start|first|from|begin|low|min)(ip)?\b`)
	lastName    = regexp.MustCompile(`\b(ip)?(end|last|to|stop|high|max)(ip)?\b`)
	lengthName  = regexp.MustCompile(`mask|^(ip |net |network )?(cidr|prefix|subnet|bits|(cidr |prefix ?)?len(gth)?)$`)
)

// words spells a name such as dstIP or range_start as words in lower case.
func words(name string) string {
	var out strings.Builder
	previous := ' '
	for _, c := range name {
		if !unicode.IsLetter(c) {
			c = ' '
		} else if unicode.IsUpper(c) && unicode.IsLower(previous) {
			out.WriteByte(' ')
		}
		out.WriteRune(unicode.ToLower(c))
		previous = c
	}
	return strings.TrimSpace(out.String())
}

// role is what a column's name says of it.
type role struct{ host, first, last, length bool }

// guesses are the readings that no header settles. One row can fit a reading by chance, so the
// whole file decides.
type guesses struct {
	roles map[string]role // by name

	pairs, rangeLike int // rows with two addresses, and those of them that look like a range
	unlikeRange      *LineError

	singles  int   // rows with one bare address and more columns
	sizeLike []int // for each column, in how many of those it could be the network's size
	firstFit *LineError
}

func (g *guesses) roleOf(names []string, column int) role {
	if column >= len(names) {
		return role{}
	}
	found, known := g.roles[names[column]]
	if !known {
		name := words(names[column])
		found = role{hostName.MatchString(name), firstName.MatchString(name), lastName.MatchString(name), lengthName.MatchString(name)}
		if g.roles == nil {
			g.roles = map[string]role{}
		}
		g.roles[names[column]] = found
	}
	return found
}

// readFields adds what r.fields name. names is nil without a header.
func (r *listReader) readFields(names []string) *LineError {
	r.rows++
	r.found = r.found[:0]
	var spans [2]span
	for i, field := range r.fields {
		if !resemblesAddress(field) || field[0] == '/' {
			continue
		}
		s, err := parseSpan(field)
		if err != nil {
			return r.refuse(field, err)
		} else if len(r.found) == len(spans) {
			return r.refuse(r.line, errSeveral)
		}
		spans[len(r.found)], r.found = s, append(r.found, i)
	}
	switch {
	case len(r.found) == 0:
		return r.refuse(r.line, errNoAddress)
	case len(r.found) == 1 && spans[0].bare:
		return r.readSingle(spans[0].prefix, names)
	case len(r.found) == 1:
		return r.addSpan(spans[0])
	case spans[0].bare && spans[1].bare:
		return r.readPair(spans[0].prefix.Addr(), spans[1].prefix.Addr(), names)
	}
	return r.refuse(r.line, errSeveral)
}

var errSeveral = errors.New("has several addresses or prefixes, and nothing says which count; " +
	"keep one on each line, name a range's columns start and end, or begin a comment with #")

// readSingle reads a row with one bare address, whose length another column may hold.
func (r *listReader) readSingle(address netip.Prefix, names []string) *LineError {
	at := r.found[0]
	for i, field := range r.fields {
		length, slash := strings.CutPrefix(field, "/")
		if isDigits(length) && (slash || r.roleOf(names, i).length) {
			return r.addText(r.fields[at] + "/" + length)
		}
	}
	own := r.roleOf(names, at)
	if own.first || own.last {
		return r.refuseLine("has only one end of a range; give both as addresses, or call the column ip")
	}
	if names == nil && at+2 < len(r.fields) && r.fields[at+1] == "-" && isDigits(r.fields[at+2]) {
		return r.refuseLine("is not a range; write two whole addresses, as in 203.0.113.0-203.0.113.99")
	}
	if !own.host && len(r.fields) > 1 {
		r.noteSizes(address.Addr())
	}
	return r.add(address)
}

func (r *listReader) noteSizes(address netip.Addr) {
	r.singles++
	for i, field := range r.fields {
		if !isDigits(field) || !couldBeSize(address, field) {
			continue
		}
		for len(r.sizeLike) <= i {
			r.sizeLike = append(r.sizeLike, 0)
		}
		r.sizeLike[i]++
		if r.firstFit == nil && field != strconv.Itoa(address.BitLen()) {
			r.firstFit = r.refuseLine("could be one address, or a network whose size is %s; write a prefix, "+
				"or add a header that names the columns, such as ip and score or network and length", field)
		}
	}
}

// couldBeSize reports whether a network could begin at address, and have this length or this many addresses.
func couldBeSize(address netip.Addr, digits string) bool {
	n, _ := strconv.Atoi(digits)
	begins := func(length int) bool { return netip.PrefixFrom(address, length).Masked().Addr() == address }
	return n > 0 && (begins(n) || n%256 == 0 && address.Is4() && begins(24))
}

// readPair reads a row with two bare addresses: a range, or a network and its mask.
func (r *listReader) readPair(first, last netip.Addr, names []string) *LineError {
	left, right := r.roleOf(names, r.found[0]), r.roleOf(names, r.found[1])
	if left.last && right.first {
		first, last, left, right = last, first, right, left
	}
	named := left.first && right.last
	// Only a range of the reserved addresses, from 224.0.0.0, can end in what looks like a mask.
	if length := maskLength(last); !named && length >= 8 && first.Is4() && (right.length || first.As4()[0] < 224) {
		return r.addText(first.String() + "/" + strconv.Itoa(length))
	}
	if !named && (names != nil || r.found[1] != r.found[0]+1) {
		return r.refuse(r.line, errSeveral)
	}
	s, err := between(first, last)
	if err != nil {
		return r.refuse(r.line, err)
	}
	if !named {
		r.pairs++
		labelled := slices.ContainsFunc(r.fields[r.found[1]+1:], func(field string) bool { return strings.ContainsFunc(field, unicode.IsLetter) })
		if looksLikeRange(first, last, labelled) {
			r.rangeLike++
		} else if r.unlikeRange == nil {
			r.unlikeRange = r.refuseLine("could be a range, or two addresses; join a range's ends with a dash, " +
				"add a header that calls them start and end, or put each address on a line of its own")
		}
	}
	return r.addSpan(s)
}

// looksLikeRange holds for ends that lie on the bounds of networks, and for close ones that share a label.
func looksLikeRange(first, last netip.Addr, labelled bool) bool {
	from, to := first.As16(), last.As16()
	if near := [15]byte(from[:]) == [15]byte(to[:]); near {
		return labelled || first == last || from[15]%4 == 0 && to[15]%4 == 3
	}
	return from[15] == 0 && to[15] == 0xff
}

// doubt returns the first row of a reading that the file as a whole does not bear out.
func (g *guesses) doubt() *LineError {
	switch {
	case g.pairs > 0 && 2*g.rangeLike <= g.pairs:
		return g.unlikeRange
	case slices.ContainsFunc(g.sizeLike, func(fits int) bool { return 2*fits > g.singles }):
		return g.firstFit
	}
	return nil
}
