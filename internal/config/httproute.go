package config

import (
	"cmp"
	"net/http"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"example.com/fwd/internal/wire/httpmsg"
)

// maxRoutes bounds a service's routes, which are tried one by one.
const maxRoutes = 4096

// defaultRoute is the name of the route to a service's own pool.
const defaultRoute = "default"

// Route is a condition and what to do with the requests that meet it. It has
// one of Pools, Redirect and Respond.
type Route struct {
	Name  string
	Match Match

	Pools    []WeightedPool `diff:"pool,hide"`
	Redirect *Redirect
	Respond  *Respond

	RawPath         bool   `diff:"forward_path,hide"` // the path goes on as the client spelt it
	RewritePrefix   string // empty: none
	RewritePath     string // what Match.Pattern expands to, with or without a query; empty: none
	RewriteHost     string // empty: none
	RequestHeaders  HeaderChanges
	ResponseHeaders HeaderChanges
	ResponseTimeout time.Duration
	RewriteLocation *LocationRewrite // nil: none
	ErrorPages      ErrorPages       `diff:",hide"` // they come before the service's
	InterceptErrors bool             // error pages replace a backend's body too
	RateLimits      []RouteLimit     `diff:"rate_limit"`
}

// Match is a route's condition. Every part that is set must match. Within a list one
// entry is enough, except that those of fields, cookies and parameters need all of theirs.
type Match struct {
	Hosts          []string `diff:"host"` // lower case; *.name stands for one more label
	Path           string
	Prefix         string
	Pattern        *regexp.Regexp `diff:"regex"`
	Methods        []string       `diff:"method"`
	Headers        []Pair
	HeaderPatterns []HeaderPattern `diff:"header_regex,hide"`
	Cookies        []Pair
	Query          []Pair
	Sources        []netip.Prefix `diff:"source"`
}

// Pair is a name and its value.
type Pair struct {
	Name, Value string
}

// HeaderPattern is a name, and a pattern for its value.
type HeaderPattern struct {
	Name    string
	Pattern *regexp.Regexp
}

// AnyValue in a Match asks only that the name be present.
const AnyValue = "*"

// WeightedPool is a pool and its share of a route's requests.
type WeightedPool struct {
	Pool   string
	Weight int
}

// Redirect sends the client elsewhere. To may hold {host}, {path} and {query}.
type Redirect struct {
	To     string
	Status int
}

// Respond is a fixed response.
type Respond struct {
	Status int
	Body   string
}

// HeaderChanges apply in the order of their fields.
type HeaderChanges struct {
	Remove      []string
	Set         []Pair
	SetTemplate []Template `diff:",hide"`
	Add         []Pair
	AddTemplate []Template `diff:",hide"`
}

var (
	routeActions      = []string{"pool", "split", "redirect", "respond"}
	matchType         = mappingOf(matchKeys).definedAs("match")
	headerChangesType = mappingOf(headerChangeKeys).definedAs("header_changes")
)

// inheritedKeys are valid in a service, and in a route, where they replace the service's.
var inheritedKeys = keyList{
	{Name: "forward_path", Type: enumType("normalized", "raw"), Help: "http: raw passes the path on as the client spelt it, as signed URLs need. The default is normalized."},
	{Name: "error_pages", Type: entriesOf(textType), Help: "http: statuses such as 404 or 5xx, and the files that fwd's own answers then carry."},
	{Name: "intercept_errors", Type: boolType, Help: "http: error_pages replace the bodies of a backend's errors too."},
	{Name: "rewrite_location", Type: boolOrMappingOf(locationKeys), Help: "http: replace a backend's own host in Location with the one that the client asked for."},
}

var routeKeys = slices.Concat(keyList{
	{Name: "match", Type: matchType, Help: "All of its keys must hold. Without it, every request matches."},
	{Name: "pool", Type: textOrDigitsType, Help: "Send the request to this pool."},
	{Name: "split", Type: entriesOf(percentType(0, MaxWeight)), Help: "Pools and their weights."},
	{Name: "redirect", Type: mappingOf(redirectKeys), Help: "Send the client elsewhere."},
	{Name: "respond", Type: mappingOf(respondKeys), Help: "Give a fixed response."},
	{Name: "name", Type: scalarType, Help: "For the access log. The default is the route's number."},
	{Name: "rewrite_prefix", Type: textType.matching("^/"), Help: "Replaces the matched prefix."},
	{Name: "rewrite_path", Type: textType.matching("^/"), Help: "Replaces the whole path. $1 or ${name} is a group of the match's regex."},
	{Name: "rewrite_host", Type: textType, Help: "Replaces the host."},
	{Name: "request_headers", Type: headerChangesType, Help: "Changes to a request's fields."},
	{Name: "response_headers", Type: headerChangesType, Help: "Changes to a response's fields."},
	{Name: "response_timeout", Type: durationType(time.Millisecond, MaxTimeout), Help: "Replaces the service's timeouts.response."},
	{Name: "rate_limit", Type: listOf(mappingOf(routeLimitKeys).matching(ratePattern)), Help: "Requests of one source, or with one value of a field. Further ones get 429."},
}, inheritedKeys)

var matchKeys = keyList{
	{Name: "host", Type: listOf(textType), Help: `Any of these names. "*.example.com" stands for one more label.`},
	{Name: "path", Type: textType.matching("^/"), Help: "The whole path."},
	{Name: "prefix", Type: textType.matching("^/"), Help: "Whole segments at the start of the path."},
	{Name: "regex", Type: textType, Help: "An RE2 pattern for the path."},
	{Name: "method", Type: listOf(textType), Help: "Any of these methods."},
	{Name: "headers", Type: entriesOf(scalarType), Help: `Fields and their exact values. "*" is any value.`},
	{Name: "header_regex", Type: entriesOf(scalarType), Help: "Fields, and RE2 patterns for their values."},
	{Name: "cookies", Type: entriesOf(scalarType), Help: `Cookies and their exact values. "*" is any value.`},
	{Name: "query", Type: entriesOf(scalarType), Help: `Parameters and their exact values. "*" is any value.`},
	{Name: "source", Type: listOf(textType), Help: "Any of these networks of clients."},
}

const redirectForm = "a URL or a path in quotes, which may hold {host}, {path} and {query}"

var redirectKeys = keyList{
	{Name: "to", Type: textType, Help: "A URL or a path, which may hold {host}, {path} and {query}.",
		Required: "add " + redirectForm},
	{Name: "status", Type: enumType(301, 302, 303, 307, 308), Default: 302, Help: "The status of the answer."},
}

var respondKeys = keyList{
	{Name: "status", Type: integerType(200, 599), Default: 200, Help: "Its status."},
	{Name: "body", Type: scalarType, Help: "Its body, as plain text."},
}

var headerChangeKeys = keyList{
	{Name: "set", Type: entriesOf(scalarType), Help: "Fields to replace."},
	{Name: "add", Type: entriesOf(scalarType), Help: "Fields to add, last."},
	{Name: "set_template", Type: entriesOf(textType), Help: `As set, for values with variables, such as "{client_ip}".`},
	{Name: "add_template", Type: entriesOf(textType), Help: "As add, for values with variables."},
	{Name: "remove", Type: listOf(textType), Help: "Fields to remove, first."},
}

func (d *decoder) readRoutes(service *draftService, s section) {
	h, items := service.Proxy, s.get("routes").nonEmptyList("route")
	if len(items) > maxRoutes {
		d.addf(items[maxRoutes].line, "there are %d routes; the limit is %d, so remove some", len(items), maxRoutes)
		return
	}
	h.ErrorPages = d.errorPages(s.get("error_pages"))
	defaults := Route{ResponseTimeout: h.Timeouts.Response}
	defaults.readInherited(s)
	read := d.route
	if service.Mode == ModeTCP {
		read = d.tcpRoute
	}
	catchAll := 0 // the line of a route that matches every request
	for i, item := range items {
		before := d.errorCount
		item.key = "route " + strconv.Itoa(i+1)
		r := read(service, item.section(), defaults)
		r.Name = cmp.Or(r.Name, strconv.Itoa(i+1))
		if catchAll != 0 {
			d.addf(item.line, "%s is never reached, since the one on line %d matches every request; move that to the end", item.key, catchAll)
		} else if d.errorCount == before && reflect.ValueOf(r.Match).IsZero() {
			catchAll = item.line
		}
		h.Routes = append(h.Routes, r)
	}
	pool := s.get("pool")
	if !s.get("routes").isSet() && !slices.Contains(s.misspelt, "routes") {
		s.requireHere("pool", "name one of the pools, or add routes")
	} else if catchAll != 0 {
		s.forbid("after the route on line "+strconv.Itoa(catchAll)+", which matches every request", "pool")
	}
	if pool.isSet() {
		service.Pool = service.readPoolRef(pool)
		defaults.Name, defaults.Pools = defaultRoute, []WeightedPool{{service.Pool, 1}}
		h.Routes = append(h.Routes, defaults)
	}
	if defaults.InterceptErrors && h.ErrorPages == nil && !slices.ContainsFunc(h.Routes, func(r Route) bool { return r.ErrorPages != nil }) {
		s.forbid("without error_pages", "intercept_errors")
	}
}

// readInherited reads those of the inheritedKeys that are set, except error_pages, which are merged for each response.
func (r *Route) readInherited(s section) {
	if f := s.get("forward_path"); f.isSet() {
		r.RawPath = f.choice() == "raw"
	}
	if f := s.get("rewrite_location"); f.isSet() {
		r.RewriteLocation = locationRewrite(f)
	}
	r.InterceptErrors = s.get("intercept_errors").booleanOr(r.InterceptErrors)
}

// readPoolRef reads the name of a pool, for the cross checks to find.
func (service *draftService) readPoolRef(f field) string {
	name, _ := f.scalar("the name of a pool")
	service.poolRefs = append(service.poolRefs, poolRef{name, f.line})
	return name
}

// route reads a route over r, which has the service's settings.
func (d *decoder) route(service *draftService, s section, r Route) Route {
	r.readInherited(s)
	r.Match, r.ResponseHeaders = d.match(s.get("match").section()), headerChanges(s.get("response_headers"))
	r.Name, _ = s.get("name").scalar("a name for the access log")
	switch action := s.exactlyOne(routeActions...); action.key {
	case "pool", "split":
		r.Pools = service.routePools(action)
	case "redirect":
		r.Redirect = redirect(action.section())
		if !strings.Contains(r.Redirect.To, "{path}") {
			s.forbid("unless the redirect's to has {path}", "rewrite_prefix", "rewrite_path", "forward_path")
		}
	case "respond":
		r.Respond = respond(action.section())
		s.forbid("with respond", "rewrite_prefix", "rewrite_path", "forward_path")
	}
	if r.Redirect != nil || r.Respond != nil {
		s.forbid("on a route that reaches no backend", "rewrite_host", "request_headers", "response_timeout", "rewrite_location", "intercept_errors")
	}
	if !s.get("match").get("prefix").isSet() {
		s.forbid("unless the route matches a prefix", "rewrite_prefix")
	}
	if !s.get("match").get("regex").isSet() {
		s.forbid("unless the route matches a regex", "rewrite_path")
	}
	r.RewritePath = pathRewrite(s.get("rewrite_path"), r.Match.Pattern)
	r.ErrorPages, r.RateLimits = d.errorPages(s.get("error_pages")), d.routeLimits(s.get("rate_limit"))
	if r.InterceptErrors && r.ErrorPages == nil && service.Proxy.ErrorPages == nil {
		s.forbid("without error_pages", "intercept_errors")
	}
	r.RewritePrefix, r.RewriteHost = routePath(s.get("rewrite_prefix")), hostHeader(s.get("rewrite_host"))
	r.RequestHeaders = headerChanges(s.get("request_headers"))
	r.ResponseTimeout = s.get("response_timeout").durationOr(r.ResponseTimeout)
	return r
}

// routePools reads a route's pool or split.
func (service *draftService) routePools(f field) (shares []WeightedPool) {
	if f.key == "pool" {
		return []WeightedPool{{service.readPoolRef(f), 1}}
	}
	for _, pair := range f.pairs("pools and their weights, as in {stable: 95, canary: 5}") {
		service.poolRefs = append(service.poolRefs, poolRef{pair.key, pair.line})
		shares = append(shares, WeightedPool{pair.key, pair.integerOr(1)})
	}
	if shares != nil && !slices.ContainsFunc(shares, func(s WeightedPool) bool { return s.Weight > 0 }) {
		f.addf(f.line, "every weight of split is 0; give one pool a share")
	}
	return shares
}

var placeholder = regexp.MustCompile(`\{(host|path|query)\}`)

func redirect(s section) *Redirect {
	to := s.require("to")
	r := new(Redirect)
	r.To, _ = to.scalar(redirectForm)
	r.Status, _ = strconv.Atoi(s.get("status").choice())
	if strings.ContainsAny(placeholder.ReplaceAllString(r.To, ""), "{} ") || strings.HasPrefix(r.To, "//") {
		to.invalid("has a space, an unknown placeholder or no scheme", "write "+redirectForm)
	}
	return r
}

func respond(s section) *Respond {
	r := &Respond{Status: s.get("status").integer()}
	if httpmsg.Bodiless(http.MethodGet, r.Status) {
		s.forbid("with status "+strconv.Itoa(r.Status), "body")
	}
	r.Body, _ = s.get("body").verbatim()
	return r
}

func (d *decoder) match(s section) Match {
	s.atMostOne("path", "prefix", "regex")
	m := Match{Path: routePath(s.get("path")), Prefix: routePath(s.get("prefix")), Pattern: d.pattern(s.get("regex")), Sources: s.get("source").networks()}
	m.Hosts = hostPatterns(s.get("host"))
	for _, item := range s.get("method").nonEmptyList("method") {
		method, ok := item.scalar("a method such as GET")
		if ok && !httpguts.ValidHeaderFieldName(method) {
			item.invalid("is not a method", "write one such as GET, and several as a list")
		}
		m.Methods = append(m.Methods, strings.ToUpper(method))
	}
	m.Headers = headerPairs(s.get("headers"))
	for _, pair := range s.get("header_regex").pairs(`names and patterns, as in {User-Agent: "(?i)bot"}`) {
		pair.checkHeaderName(pair.key)
		m.HeaderPatterns = append(m.HeaderPatterns, HeaderPattern{pair.key, d.pattern(pair)})
	}
	for _, pair := range s.get("cookies").pairs(`names and values, as in {beta: "1"}`) {
		value := pair.verbatimOrEmpty()
		if !httpguts.ValidHeaderFieldName(pair.key) || strings.Contains(value, ";") {
			d.addf(pair.line, "cookie %s could match no request; name it with letters, digits, _ and -, and leave ; out of its value", quote(pair.key))
		}
		m.Cookies = append(m.Cookies, Pair{pair.key, value})
	}
	for _, pair := range s.get("query").pairs(`names and values, as in {debug: "1"}`) {
		m.Query = append(m.Query, Pair{pair.key, pair.verbatimOrEmpty()})
	}
	return m
}

func hostPatterns(f field) (hosts []string) {
	for _, item := range f.nonEmptyList("name") {
		hosts = append(hosts, hostPattern(item))
	}
	return hosts
}

func hostPattern(f field) string {
	const form = `a name such as example.com or "*.example.com", without a port`
	text, ok := f.scalar(form)
	if addr, err := netip.ParseAddr(strings.Trim(text, "[]")); err == nil && addr.Is6() {
		return "[" + addr.String() + "]"
	}
	if ok && !isHostName(strings.TrimPrefix(text, "*.")) {
		f.invalid("is not a host name", "write "+form)
	}
	return strings.ToLower(strings.TrimSuffix(text, "."))
}

// routePath gives a path the spelling that requests' paths get.
func routePath(f field) string {
	text, ok := f.scalar("a path such as /api")
	if !ok {
		return ""
	}
	if !strings.HasPrefix(text, "/") || strings.ContainsAny(text, "?#*") {
		f.invalid("is not a path", "start it with a slash, and leave out ?, # and *: prefix, regex and query do their work")
		return ""
	}
	path, err := httpmsg.NormalizePath(text)
	if err != nil {
		f.invalid("could match no request", err.Error())
	}
	return path
}

func headerChanges(f field) HeaderChanges {
	s := f.section()
	changes := HeaderChanges{Set: headerPairs(s.get("set")), Add: headerPairs(s.get("add"))}
	ofRequest := f.key == "request_headers"
	changes.SetTemplate, changes.AddTemplate = templates(s.get("set_template"), ofRequest), templates(s.get("add_template"), ofRequest)
	for _, item := range s.get("remove").nonEmptyList("name") {
		changes.Remove = append(changes.Remove, headerName(item))
	}
	return changes
}

func headerPairs(f field) (pairs []Pair) {
	for _, pair := range f.pairs("names and values, as in {X-Stage: canary}") {
		pairs = append(pairs, Pair{pair.key, headerValue(pair)})
	}
	return pairs
}

// headerValue reads an entry whose key is the name of a field.
func headerValue(pair field) string {
	pair.checkHeaderName(pair.key)
	value := pair.verbatimOrEmpty()
	if !httpguts.ValidHeaderFieldValue(value) {
		pair.invalid("holds a line break or another control character", "write it on one line")
	}
	return httpmsg.TrimSpace(value)
}

func headerName(f field) string {
	name, ok := f.scalar("the name of a header field")
	if ok {
		f.checkHeaderName(name)
	}
	return name
}

func (f field) checkHeaderName(name string) {
	switch kind := httpmsg.KindOf(name); {
	case !httpguts.ValidHeaderFieldName(name):
		f.addf(f.line, "%s is not the name of a header field; use letters, digits and dashes", quote(name))
	case kind == httpmsg.Host:
		f.addf(f.line, "%s is not an ordinary field; use match.host or rewrite_host", quote(name))
	case kind != httpmsg.EndToEnd:
		f.addf(f.line, "%s belongs to one connection, so fwd reads and writes it itself; remove it", quote(name))
	}
}
