package config

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"slices"
	"strings"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/sys/memory"
)

// Limits on access rules.
const (
	maxPrefixes     = acl.MaxPrefixes // a file counts once
	maxListFiles    = 16              // for one key
	maxDatabaseSize = 512 << 20
)

// ruleKeys are valid both at the top level and in a service.
var ruleKeys = keyList{
	{Name: "allow", Type: listOf(textType), Help: "Prefixes or addresses of clients to admit."},
	{Name: "deny", Type: listOf(textType), Help: "Prefixes or addresses of clients to refuse."},
	{Name: "allow_file", Type: listOf(textType), Help: "Files with a prefix or a range to admit on each line."},
	{Name: "deny_file", Type: listOf(textType), Help: "Files with a prefix or a range to refuse on each line."},
	{Name: "allow_countries", Type: listOf(textType.matching("^[A-Za-z]{2}$")), Help: "Countries to admit, as two-letter ISO 3166 codes. Needs geoip_file."},
	{Name: "deny_countries", Type: listOf(textType.matching("^[A-Za-z]{2}$")), Help: "Countries to refuse, as two-letter ISO 3166 codes. Needs geoip_file."},
	{Name: "unlisted", Type: enumType("allow", "deny"), Help: "The fate of a client that no rule matches. The default follows from the rules."},
}

// accessDecoder reads the rules and limits of all scopes.
type accessDecoder struct {
	*decoder
	files     map[string]listFile   // by path
	countries map[acl.Country]field // where each is named
	prefixes  int                   // in all lists so far
}

// access reads the access rules and rate limits. fields and services are the same
// services, undecoded and decoded, in the same order.
func (d *decoder) access(top section, fields []namedField, services []*draftService) (cfg acl.Config) {
	a := accessDecoder{decoder: d, files: map[string]listFile{}, countries: map[acl.Country]field{}}
	cfg.Global = a.rules(top)
	for i, f := range fields {
		s := section{field: f.field} // its keys were checked with the service
		service := acl.Service{Rules: a.rules(s), Limits: a.rateLimits(s.get("rate_limits"), &services[i].Service)}
		if service == (acl.Service{}) {
			continue
		}
		if cfg.Services == nil {
			cfg.Services = map[string]acl.Service{}
		}
		cfg.Services[f.name] = service
	}
	database := top.get("geoip_file")
	cfg.GeoIPFile = a.path(database)
	cfg.GeoIP, cfg.Prefixes = a.geoIP(database, cfg.GeoIPFile), a.prefixes
	return cfg
}

// rules reads the rules of the top level or of one service. It returns nil if there
// are none. Without the unlisted key, it infers what happens to other clients.
func (a *accessDecoder) rules(s section) *acl.Rules {
	before := a.errorCount
	deny := a.inlinePrefixes(s.get("deny"), nil)
	allow := a.inlinePrefixes(s.get("allow"), deny)
	r := &acl.Rules{Deny: append(deny, a.listFiles(s.get("deny_file"))...), Allow: append(allow, a.listFiles(s.get("allow_file"))...)}
	r.DenyCountries = a.countryList(s.get("deny_countries"), nil)
	r.AllowCountries = a.countryList(s.get("allow_countries"), r.DenyCountries)

	unlisted := s.get("unlisted")
	r.DenyUnlisted = unlisted.choice() == "deny"
	allows, denies := len(r.Allow)+len(r.AllowCountries), len(r.Deny)+len(r.DenyCountries)
	switch {
	case a.errorCount > before:
	case unlisted.isSet() && r.DenyUnlisted:
	case unlisted.isSet() && denies == 0:
		unlisted.invalid("has no effect where nothing is denied", "add a deny rule, or remove it")
	case unlisted.isSet():
	case allows+denies == 0:
		return nil
	case allows == 0 || denies == 0:
		r.DenyUnlisted = denies == 0
	case allows == len(allow) && denies == len(deny):
		r.DenyUnlisted = !deny[0].Covers(allow[0])
	default: // No guess here: an update of a list file could turn a list of exceptions into the only way in.
		a.addf(s.line, "%s both allows and denies, with a list file or by country, so the fate of other clients is open; add unlisted: allow or unlisted: deny", s.key)
	}
	return r
}

// inlinePrefixes reads allow or deny into a single list, or into none if the key is
// missing. A prefix that is also in denied is an error.
func (a *accessDecoder) inlinePrefixes(f field, denied []*acl.List) []*acl.List {
	items := f.list()
	if f.key == "allow" { // an empty allow list could mean everybody or nobody
		items = f.nonEmptyList("prefix")
	}
	if len(items) == 0 {
		return nil
	}
	list := acl.NewList(a.file)
	for _, item := range items {
		text, ok := item.scalar("a prefix such as 203.0.113.0/24")
		if !ok {
			continue
		}
		if prefix, err := acl.ParsePrefix(text); err != nil {
			a.addf(item.line, "%s %s %v", f.key, quote(text), err)
		} else if denied != nil && denied[0].Has(prefix) {
			item.invalid("is denied too", "remove one of the two")
		} else {
			list.Add(prefix, item.line)
		}
	}
	a.countPrefixes(f, list)
	return []*acl.List{list}
}

func (a *accessDecoder) countPrefixes(f field, list *acl.List) {
	before := a.prefixes
	a.prefixes += list.Len()
	if before <= maxPrefixes && a.prefixes > maxPrefixes {
		a.addf(f.line, "the lists have more than %d prefixes in all; merge or remove some", maxPrefixes)
	}
}

func (a *accessDecoder) listFiles(f field) (lists []*acl.List) {
	items := f.nonEmptyList("file")
	if len(items) > maxListFiles {
		a.addf(f.line, "%s names %d files; the limit is %d, so join some", f.key, len(items), maxListFiles)
		return nil
	}
	for _, item := range items {
		path := a.path(item)
		file, known := a.files[path]
		if !known && path != "" && a.prefixes <= maxPrefixes {
			file = a.listFile(item)
			a.files[path] = file
		}
		if file.list == nil {
			a.errorCount++ // the error was reported where the file was first named
			continue
		}
		lists = append(lists, file.list)
		unfit := file.unfit.ToDeny
		if f.key == "allow_file" {
			unfit = file.unfit.ToAllow
			if file.list.Len() == 0 {
				item.invalid("has no prefix", "check that it is not cut off")
			}
		}
		if unfit != nil {
			a.refuseListLine(item, path, unfit)
		}
	}
	return lists
}

func (a *accessDecoder) listFile(f field) listFile {
	path, text, ok := a.textFile(f)
	if !ok {
		return listFile{}
	}
	digest := sha256.Sum256([]byte(text))
	if file := listsInUse.find(path, digest); file.list != nil {
		a.countPrefixes(f, file.list)
		return file
	}
	if err := memory.Check(memory.Heap(strings.Count(text, "\n") * acl.PrefixSize)); err != nil {
		a.addf(f.line, "%s %s %v; raise that, or shorten the list", f.key, quote(path), err)
		return listFile{}
	}
	list, unfit, lineErr := acl.ReadListFile(path, text)
	if lineErr != nil {
		a.refuseListLine(f, path, lineErr)
		return listFile{}
	}
	file := listFile{list, unfit}
	listsInUse.add(path, digest, file)
	a.countPrefixes(f, list)
	return file
}

func (a *accessDecoder) refuseListLine(f field, path string, err *acl.LineError) {
	a.addf(f.line, "%s %s, line %d: %s %v", f.key, quote(path), err.Line, quote(err.Text), err.Err)
}

func (a *accessDecoder) countryList(f field, denied []acl.Country) (countries []acl.Country) {
	const form = "a two-letter ISO 3166 code such as DE"
	for _, item := range f.nonEmptyList("country") {
		text, given := item.scalar(form)
		country, ok := acl.ParseCountry(text)
		switch {
		case !given || slices.Contains(countries, country):
		case !ok:
			item.invalid("is not a country code", "write "+form)
		case slices.Contains(denied, country):
			item.invalid("is denied too", "remove one of the two")
		default:
			countries, a.countries[country] = append(countries, country), item
		}
	}
	return countries
}

func (a *accessDecoder) geoIP(f field, path string) *acl.GeoIP {
	wanted := map[acl.Country]bool{}
	byLine := slices.SortedFunc(maps.Keys(a.countries), func(x, y acl.Country) int {
		return cmp.Or(a.countries[x].line-a.countries[y].line, cmp.Compare(a.countries[x].key, a.countries[y].key))
	})
	for _, country := range byLine {
		wanted[country] = true
	}
	switch {
	case !f.isSet() && len(wanted) > 0:
		first := a.countries[byLine[0]]
		a.addf(first.line, "%s needs a database; add geoip_file at the top level, with the path of an .mmdb file", first.key)
	case path != "" && len(wanted) == 0 && a.errorCount == 0:
		a.addf(f.line, "geoip_file has no effect without allow_countries or deny_countries; add one, or remove it")
	}
	if path == "" || len(wanted) == 0 {
		return nil
	}
	_, data := a.fileContent(f, maxDatabaseSize)
	if data == nil {
		return nil
	}
	database, err := acl.ReadGeoIP(data, wanted)
	if err != nil {
		a.addf(f.line, "geoip_file %s: %s; name a whole, unpacked database in MaxMind's format", quote(path), quote(err.Error()))
		return nil
	}
	for _, country := range byLine {
		if !database.Has(country) {
			a.countries[country].invalid("has no network in the database", "check the code (the United Kingdom is GB), and that the database is one of countries")
		}
	}
	return database
}
