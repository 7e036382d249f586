package l4

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/xdp/steer"
)

// Cleanup removes what a crashed process left on the host, and returns a description of each thing
// removed. The caller must have locked the state folder.
func Cleanup(cfg *config.Config) (removed []string, err error) {
	files := flowstore.AttachmentFilesOf(cfg.StateDir, cfg.Admin.Socket)
	attached := files.Read()
	if err := attached.Devices.CheckNotInUse(); err != nil {
		return nil, err
	}
	// Addresses go first, or the kernel would answer for them.
	addresses, err := releaseInterfaces(attached.Interfaces)
	for _, addr := range addresses {
		removed = append(removed, "the address "+addr)
	}
	detached, failed := attached.Devices.Undo()
	for _, name := range detached {
		removed = append(removed, "the XDP program on "+name)
	}
	hadFlows := flowstore.Live(cfg.Admin.Socket).Remove()
	if hadFlows {
		removed = append(removed, "the recorded flows")
	}
	if err = errors.Join(err, failed); err == nil {
		files.Remove()
	}
	return removed, err
}

// releaseInterfaces removes the addresses that fwd held for these interfaces, and then their tc
// guards. It returns the addresses.
func releaseInterfaces(interfaces []string) (removed []string, err error) {
	var names []string
	var ifindexes []int
	for _, name := range slices.Compact(slices.Sorted(slices.Values(interfaces))) {
		if link, err := net.InterfaceByName(name); err == nil {
			names, ifindexes = append(names, name), append(ifindexes, link.Index)
		}
	}
	if len(names) == 0 {
		return nil, nil
	}
	removed, err = releaseAddresses(names)
	for _, ifindex := range ifindexes {
		err = errors.Join(err, steer.RemoveGuard(ifindex))
	}
	return removed, err
}

func releaseAddresses(interfaces []string) (removed []string, err error) {
	holder, err := hostaddr.New(hostaddr.Options{Interfaces: interfaces})
	if err != nil {
		return nil, err
	}
	before, _ := net.InterfaceAddrs() // only for the report
	if err := errors.Join(holder.Set(nil), holder.Close()); err != nil {
		return nil, fmt.Errorf("remove the addresses of an earlier run: %w", err)
	}
	after, _ := net.InterfaceAddrs()
	for _, addr := range before {
		if !slices.ContainsFunc(after, func(a net.Addr) bool { return a.String() == addr.String() }) {
			removed = append(removed, addr.String())
		}
	}
	return removed, nil
}
