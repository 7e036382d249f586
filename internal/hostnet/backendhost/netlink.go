package backendhost

import (
	"errors"

	"github.com/vishvananda/netlink"
)

// withLink calls f unless the interface has gone, and its settings with it.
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

// retryDump repeats a listing that a change on the host has interrupted.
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
