package certs

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

var errNotIssued = errors.New("ACME has not issued one yet; if that lasts, see the log")

// Status lists the certificates.
func (s *Store) Status() (list []admin.Certificate) {
	for _, f := range s.files() {
		if c := f.certificate.Load(); c != nil {
			list = append(list, admin.Certificate{Names: namesOf(c), NotAfter: c.Leaf.NotAfter})
		}
	}
	for _, n := range s.managed {
		entry := admin.Certificate{Names: []string{n.name}}
		if c := n.certificate.Load(); c != nil {
			entry.NotAfter = c.Leaf.NotAfter
		}
		list = append(list, entry)
	}
	return list
}

// Reasons says which names have no good certificate, and which will come to that. The
// service fails if no name has one. It never waits.
func (s *Store) Reasons(now time.Time) (reasons []admin.Reason) {
	const lacks, atRisk = "no_certificate", "certificate"
	x, anyGood := s.index.Load(), false
	add := func(code, format string, args ...any) {
		reasons = append(reasons, admin.Weakness(code, format, args...))
	}
	if s.folder != nil && s.folder.unusable.Load() != nil {
		add(atRisk, "the previous certificates stay, and a restart would lose them: %v", s.folder.unusable.Load())
	}
	for _, f := range s.files() {
		if err := f.unusable.Load(); !f.loaded() {
			if err != nil {
				add(atRisk, "a new certificate is unusable, and a restart would fail: %v", err)
			}
			continue
		} else if err != nil {
			add(atRisk, "a changed certificate is unusable, and a restart would lose the previous one: %v", err)
		}
		c := f.certificate.Load()
		if err := config.CheckDates(c.Leaf, now); err == nil {
			anyGood = true
		} else if names := slices.DeleteFunc(namesOf(c), func(name string) bool { return x.covers(name, now) }); len(names) > 0 {
			add(lacks, "there is no good certificate for %s: the one in %s %v; replace it, or check the clock", strings.Join(names, ", "), f.CertFile, err)
		} else {
			add(atRisk, "the certificate in %s %v, and others serve its names; replace or remove it", f.CertFile, err)
		}
	}
	for _, n := range s.managed {
		covered, failure, c := x.covers(n.name, now), n.failure.Load(), n.certificate.Load()
		anyGood = anyGood || covered
		switch {
		case covered && failure != nil:
			add(atRisk, "the certificate for %s cannot be renewed: %v", n.name, failure)
		case covered:
		case c != nil && !inDate(c, now):
			add(lacks, "there is no good certificate for %s: the last one %v, and %v", n.name, config.CheckDates(c.Leaf, now), cmp.Or(failure, errNotIssued))
		default:
			add(lacks, "there is no good certificate for %s: %v", n.name, cmp.Or(failure, errNotIssued))
		}
	}
	for i := range reasons {
		if !anyGood && reasons[i].Code == lacks {
			reasons[i].State = admin.Failing
		}
	}
	return reasons
}
