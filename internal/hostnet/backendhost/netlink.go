package backendhost

import (
	"errors"

	"github.com/vishvananda/netlink"
)

// withLink calls f with the named interface. If the interface has gone, so have its
// settings, and withLink does nothing.
func withLink(name string, f func(netlink.Link) error) error {
	link, err := netlink.LinkByName(name)
	if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone {
		return nil
	}
	if err != nil {
		return err
	}
	return f(link)
}

// retryDump repeats a netlink dump that a concurrent change has interrupted.
func retryDump[T any](list func() ([]T, error)) (items []T, err error) {
	const tries = 10
	for range tries {
		items, err = list()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}
