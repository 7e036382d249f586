package backendhost

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/decap"
	"example.com/fwd/internal/hostnet/tc"
)

// qdisc is the clsact qdisc that an interface needs before it can have ingress
// filters.
type qdisc struct {
	Interface string `json:"interface"`
}

func (q *qdisc) String() string { return "clsact qdisc on " + q.Interface }

// ingressQdisc returns the kind of an interface's ingress qdisc, if it has one.
func ingressQdisc(link netlink.Link) (string, error) {
	all, err := retryDump(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(link) })
	if i := slices.IndexFunc(all, func(q netlink.Qdisc) bool { return q.Attrs().Parent == netlink.HANDLE_CLSACT }); i >= 0 {
		return all[i].Type(), nil
	}
	return "", err
}

func (q *qdisc) satisfied() (bool, error) {
	missing := false
	err := withLink(q.Interface, func(link netlink.Link) error {
		kind, err := ingressQdisc(link)
		missing = kind == ""
		return err
	})
	return !missing, err
}

func (q *qdisc) apply() error {
	err := withLink(q.Interface, func(link netlink.Link) error { return netlink.QdiscAdd(tc.Clsact(link.Attrs().Index)) })
	if errors.Is(err, unix.ENOENT) {
		return errors.New("the kernel has no such qdisc: load the module sch_ingress")
	}
	return err
}

// revert keeps the qdisc if someone else has put filters on it in the meantime.
func (q *qdisc) revert() error {
	return withLink(q.Interface, func(link netlink.Link) error {
		if kind, err := ingressQdisc(link); kind != "clsact" {
			return err
		}
		return tc.DeleteClsactIfUnused(link.Attrs().Index)
	})
}

func (q *qdisc) commands() (apply, revert []command) {
	return []command{{"tc", "qdisc", "add", "dev", q.Interface, "clsact"}}, []command{{"tc", "qdisc", "del", "dev", q.Interface, "clsact"}}
}

// filter is the BPF decapsulator of one interface. It has the rules of all setups.
type filter struct {
	Interface string       `json:"interface"`
	Rules     []decap.Rule `json:"rules"`
}

func (f *filter) String() string { return fmt.Sprintf("BPF decapsulator on %s", f.Interface) }

func (f *filter) satisfied() (bool, error) {
	current := true
	err := withLink(f.Interface, func(link netlink.Link) (err error) {
		current, err = decap.Attached(link, f.Rules)
		return err
	})
	return current, err
}

func (f *filter) apply() error {
	return withLink(f.Interface, func(link netlink.Link) error { return decap.Attach(link, f.Rules) })
}

func (f *filter) revert() error { return withLink(f.Interface, decap.Detach) }

// commands returns nothing, because only fwd can load the program that it embeds.
func (f *filter) commands() (apply, revert []command) { return nil, nil }
