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
	scoreName   = regexp.MustCompile(`\b(scores?|(src|dst|s|d)?ports?|hits|attacks|reports|confidence)$`)
	actionName  = regexp.MustCompile(`\b(action|policy|verdict|decision)\b`)
	errorName   = regexp.MustCompile(`\b(err|errors?|exceeded)\b`)
	// onlyAddressName is a name with no word in it that could make it a message.
	onlyAddressName = regexp.MustCompile(`^((src|dst|source|destination|client|remote|start|first|from|begin|ip[sv]?|addr(ess(es)?)?|cidrs?|prefix(es)?|(sub)?net(work)?s?|range|hosts?) *)+$`)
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
type role struct {
	host, first, last, length, score, action bool

	flag action // what a true value means, in a column such as "blocked"
}

// guesses are the readings that no header settles. One row can fit a reading by chance, so the
// whole file decides.
type guesses struct {
	roles map[string]role // by name

	pairs, rangeLike int // rows with two addresses, and those of them that look like a range
	unlikeRange      *LineError

	singles int // rows with one bare address and more columns
	plain   int // lines with a prefix and at most a comment
	sizes   map[sizeColumn]sizeGuess
}

// sizeColumn is a place for numbers: a named column, an unnamed one, or the comment after a semicolon.
type sizeColumn struct {
	name    string
	index   int
	comment bool
}

type sizeGuess struct {
	numbers, fits int // how many the column has, and how many of them could be the network's size
	firstFit      *LineError
}

func (g *guesses) roleOf(names []string, column int) role {
	if column >= len(names) {
		return role{}
	}
	found, known := g.roles[names[column]]
	if !known {
		name := words(names[column])
		found = role{
			host: hostName.MatchString(name), first: firstName.MatchString(name), last: lastName.MatchString(name),
			length: lengthName.MatchString(name), score: scoreName.MatchString(name),
			action: actionName.MatchString(name), flag: actionOf(strings.TrimPrefix(name, "is ")),
		}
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
			r.noteAction(field, r.roleOf(names, i))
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

var errRangeOrTwo = errors.New("could be a range, or two addresses; join a range's ends with a dash, " +
	"add a header that calls them start and end, put each address on a line of its own, or begin a comment with #")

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
	next := at + 1
	for next < len(r.fields)-1 && r.fields[next] == "" {
		next++
	}
	if next < len(r.fields) {
		field := r.fields[next]
		rest := strings.TrimLeft(field, dashes)
		dashed, word := rest != field, firstWord(strings.TrimSpace(rest))
		if field == "-" && next+1 < len(r.fields) {
			word = r.fields[next+1]
		}
		switch last, _ := rangeEnd(address.Addr(), field); {
		case dashed && resemblesAddress(word):
			return r.addText(r.fields[at] + "-" + word)
		case dashed && names == nil && isDigits(word) && rest != word: // and no negative score
			return r.refuseLine("is not a range; write two whole addresses, as in 203.0.113.0-203.0.113.99")
		case last.IsValid() && names == nil && endsNetwork(address.Addr(), last):
			r.found = append(r.found, at+1)
			return r.readPair(address.Addr(), last, nil)
		case last.IsValid() && (!own.host || endsNetwork(address.Addr(), last)):
			return r.refuse(r.line, errRangeOrTwo)
		}
	}
	if names == nil && len(r.fields) > 1 {
		r.singles++
	}
	for i, field := range r.fields {
		if i == next {
			field = strings.TrimPrefix(firstWord(field), "/")
		}
		switch {
		case !isDigits(field) || own.host && r.roleOf(names, i).score:
		case i < len(names) && names[i] != "":
			r.noteSize(sizeColumn{name: names[i]}, address.Addr(), field)
		default:
			r.noteSize(sizeColumn{index: i}, address.Addr(), field)
		}
	}
	return r.add(address)
}

func (r *listReader) noteSize(column sizeColumn, address netip.Addr, digits string) {
	guess := r.sizes[column]
	guess.numbers++
	if couldBeSize(address, digits) {
		guess.fits++
		if guess.firstFit == nil && digits != strconv.Itoa(address.BitLen()) {
			guess.firstFit = r.refuseLine("could be one address, or a network whose size is %s; write a prefix, "+
				"or have a header name the columns ip and score, or network and length", digits)
		}
	}
	if r.sizes == nil {
		r.sizes = map[sizeColumn]sizeGuess{}
	}
	r.sizes[column] = guess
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
		from, to := first.As16(), last.As16()
		near := [15]byte(from[:]) == [15]byte(to[:])
		switch {
		case aligned(first, last) || near && labelled:
			r.rangeLike++
		case !near: // too much is at stake for the other rows to decide
			return r.refuse(r.line, errRangeOrTwo)
		case r.unlikeRange == nil:
			r.unlikeRange = r.refuse(r.line, errRangeOrTwo)
		}
		if _, network := s.addresses.Prefix(); near && (!network || !aligned(first, last)) {
			r.object(&r.unfit.ToAllow, "%w", errRangeOrTwo)
		}
	}
	return r.addSpan(s)
}

// aligned holds for ends that lie on the bounds of networks.
func aligned(first, last netip.Addr) bool {
	from, to := first.As16(), last.As16()
	if near := [15]byte(from[:]) == [15]byte(to[:]); near {
		return first == last || from[15]%4 == 0 && to[15]%4 == 3
	}
	return from[15] == 0 && to[15] == 0xff
}

// endsNetwork holds if last is the netmask or the aligned end of more than the one address first.
func endsNetwork(first, last netip.Addr) bool {
	return maskLength(last) >= 8 || first != last && aligned(first, last)
}

// doubt returns the first row of a reading that the file as a whole does not bear out.
func (g *guesses) doubt() (first *LineError) {
	if g.pairs > 0 && 2*g.rangeLike <= g.pairs {
		return g.unlikeRange
	}
	for column, guess := range g.sizes {
		rows := guess.numbers
		if column.comment {
			rows = g.plain
		} else if column.name == "" {
			rows = max(rows, g.singles)
		}
		if fit := guess.firstFit; fit != nil && 2*guess.fits > rows && (first == nil || fit.Line < first.Line) {
			first = fit
		}
	}
	return first
}
