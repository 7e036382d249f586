package config

import (
	"regexp"
	"strconv"
	"strings"

	"example.com/fwd/internal/wire/httpmsg"
)

// LocationRewrite has a backend's own host in Location replaced with the one that the client asked for.
type LocationRewrite struct {
	Hosts []string // further names that are the backends' own, written as in a Match
}

var locationKeys = keyList{
	{Name: "hosts", Type: listOf(textType), Help: "Further names by which the backends call themselves."},
}

func locationRewrite(f field) *LocationRewrite {
	s, on := f.optionalSection()
	if !on {
		return nil
	}
	return &LocationRewrite{Hosts: hostPatterns(s.get("hosts"))}
}

// groupReference is what regexp's Expand takes for one.
var groupReference = regexp.MustCompile(`\$(\$|\{\w*\}|\w*)`)

// pathRewrite reads what a path that pattern matches becomes.
func pathRewrite(f field, pattern *regexp.Regexp) string {
	text, ok := f.scalar("a path such as /users/$1")
	if !ok || pattern == nil {
		return ""
	}
	for _, reference := range groupReference.FindAllString(text, -1) {
		name := strings.Trim(reference[1:], "{}")
		number, err := strconv.Atoi(name)
		numbered := err == nil && number <= pattern.NumSubexp() && name == strconv.Itoa(number)
		if name != "$" && !numbered && pattern.SubexpIndex(name) < 0 {
			f.invalid("has "+reference+", which is no group of the regex", "write $1 or ${name}, ${1} before a letter or digit, and $$ for a dollar sign")
			return ""
		}
	}
	path, query, _ := strings.Cut(groupReference.ReplaceAllString(text, "x"), "?")
	if !strings.HasPrefix(text, "/") || strings.ContainsAny(path+query, " #") {
		f.invalid("is not a path", "start it with a slash, and write a space as %20 and # as %23")
	} else if normal, err := httpmsg.NormalizePath(path); err != nil {
		f.invalid("is not a path", err.Error())
	} else if normal != path {
		f.invalid("is not a normalised path", "leave out dot segments and double slashes, and escape only what must be, in upper case")
	}
	return text
}
