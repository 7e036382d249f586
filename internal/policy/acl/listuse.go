package acl

import (
	"fmt"
	"strings"
)

// Unfit has the first line that keeps a list file from each of its two uses, or nil.
type Unfit struct{ ToAllow, ToDeny *LineError }

// object notes the current line as the reason against a use, unless there is one.
func (r *listReader) object(use **LineError, format string, args ...any) {
	if *use == nil { // the copy lets go of the file's text
		*use = &LineError{r.at, strings.Clone(r.line), fmt.Errorf(format, args...)}
	}
}

// action is what a row says should become of its addresses.
type action int8

const allows, denies action = 1, -1

func actionOf(word string) action {
	switch word {
	case "allow", "allowed", "accept", "accepted", "permit", "permitted", "pass", "unblock", "unban",
		"allowlist", "allowlisted", "whitelist", "whitelisted":
		return allows
	case "deny", "denied", "disallow", "drop", "dropped", "reject", "rejected", "refuse", "refused", "discard", "block", "blocked", "ban", "banned",
		"denylist", "denylisted", "blocklist", "blocklisted", "blacklist", "blacklisted", "blackhole":
		return denies
	}
	return 0
}

// actionIn reads a field, in a column that may be named for an action.
func actionIn(field string, column role) action {
	if column.flag != 0 {
		switch strings.ToLower(field) {
		case "true", "yes", "y", "1":
			return column.flag
		case "false", "no", "n", "0":
			return -column.flag
		}
	}
	if !column.action && (field == "" || isDigits(field[:1])) {
		return 0
	}
	text := words(field)
	for word := range strings.FieldsSeq(text) {
		// Most of the words also begin the names of firms, so elsewhere they count only alone.
		if found := actionOf(word); found != 0 && (column.action || word == text || word == "allow" || word == "permit" || word == "deny" || word == "reject") {
			return found
		}
		if !column.action {
			break
		}
	}
	return 0
}

// noteAction keeps a row that allows out of a deny_file, and one that denies out of an allow_file.
func (r *listReader) noteAction(field string, column role) {
	const remedy = "move such rows to %s, or put # before a remark"
	switch actionIn(field, column) {
	case allows:
		r.object(&r.unfit.ToDeny, "says to allow, but all of this file is denied; "+remedy, "an allow_file")
	case denies:
		r.object(&r.unfit.ToAllow, "says to deny, but all of this file is allowed; "+remedy, "a deny_file")
	}
}
