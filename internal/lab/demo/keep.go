package demo

import (
	"context"
	"os"

	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/shell"
)

// stayUp prints commands to try and leaves the network up until ctx ends.
func (d *demo) stayUp(ctx context.Context) error {
	client, err := d.site.Client.ExportNamespace()
	if err != nil {
		return err
	}
	balancer, err := d.site.Balancer.ExportNamespace()
	if err != nil {
		return err
	}
	fwd, socket := shell.Quote(d.fwd.Binary), shell.Quote(d.fwd.Socket)
	first := d.site.Backends[0].Addrs[site.IPv4]

	d.printLine("\nThe network stays up. Try these in another terminal:\n")
	d.suggest("ip netns exec %s curl -s http://%s/", client, d.site.VIP[site.IPv4])
	if d.inFleet {
		d.suggest("%s drain --node --socket %s", fwd, socket)
	} else {
		d.suggest("ip netns exec %s curl -s 'http://[%s]/'", client, d.site.VIP[site.IPv6])
	}
	d.suggest("ip netns exec %s ip -brief address", balancer)
	d.suggest("%s status --socket %s", fwd, socket)
	d.suggest("%s drain %s %s --socket %s", fwd, site.Pool, first, socket)
	d.suggest("%s enable %s %s --socket %s", fwd, site.Pool, first, socket)
	d.printLine("\nor edit %s as root, and then:\n", d.fwd.ConfigFile)
	d.suggest("%s reload --socket %s", fwd, socket)
	d.printLine("\nPress Ctrl-C here to clean up.")

	<-ctx.Done()
	if exited := concurrent.Poll(d.fwd.Done()); exited {
		return context.Cause(ctx)
	}
	return nil // Ctrl-C is how it is meant to end
}

// suggest prints a command that needs root, with sudo if the demo was started by sudo.
func (d *demo) suggest(format string, args ...any) {
	if os.Getenv("SUDO_USER") != "" {
		format = "sudo " + format
	}
	d.printLine("   "+format, args...)
}
