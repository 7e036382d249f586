// Package demo is `fwd demo`. It runs the balancer in a lab, shows it at work, and
// checks what it shows. Start reading at Run in demo.go.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// Options chooses a demo.
type Options struct {
	Binary string // the fwd executable
	Mode   site.Mode
	Fleet  bool // three balancers behind a BGP router; it needs a direct mode
	Keep   bool // stay up afterwards, until the context ends
}

var errInterrupted = errors.New("interrupted before the end of the demo")

type demo struct {
	out     io.Writer
	site    *site.Site
	fwd     *site.Fwd
	client  backend.Client
	inFleet bool // fwd is then the first of several
}

// Run runs the demo. However it ends, the machine is left as it was.
func Run(ctx context.Context, out io.Writer, options Options) error {
	network := lab.New()
	d := &demo{out: out}
	run := d.runSingle
	if options.Fleet {
		run = d.runFleet
	}
	err := run(ctx, network, options)
	if err != nil && ctx.Err() != nil {
		err = errInterrupted
	} else if err != nil && d.fwd != nil && d.fwd.Process != nil {
		d.printLine("\nThe balancer's log:\n%s", d.fwd.Output())
	}
	if closeErr := network.Close(); closeErr != nil {
		return errors.Join(err, fmt.Errorf("clean up: %w", closeErr))
	}
	if d.site != nil {
		d.printLine("\nCleaned up.")
	}
	return err
}

func (d *demo) runSingle(ctx context.Context, network *lab.Lab, options Options) (err error) {
	d.site, err = site.Build(network, site.Options{Mode: options.Mode})
	if err != nil {
		return err
	}
	d.fwd, err = site.NewFwd(network, d.site.Balancer.Host, options.Binary)
	if err != nil {
		return err
	}
	d.client = backend.Client{Host: d.site.Client.Host}
	if err := d.start(ctx); err != nil {
		return err
	}
	ctx, cancel := d.fwd.WhileRunning(ctx)
	defer cancel()

	steps := []func(context.Context) error{d.showStatus, d.showBalancing, d.showReload, d.showFailure}
	if options.Keep {
		steps = append(steps, d.stayUp)
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
	}
	if err := d.fwd.Stop(); err != nil {
		return fmt.Errorf("stop the balancer: %w", err)
	}
	return nil
}

const (
	nearBackends = `
                        +-- backend-1
                        +-- backend-2
                        +-- backend-3`
	farBackends = `
                        +-- gateway ---+-- backend-1    each prepared by "fwd backend"
                                       +-- backend-2
                                       +-- backend-3`
)

func (d *demo) start(ctx context.Context) error {
	backends := nearBackends
	if d.site.Mode.Tunnel() {
		backends = farBackends
	}
	d.printLine(`A network of namespaces, cut off from this machine's own:

   client --- router ---+-- balancer    VIPs %s and %s%s
`, d.site.VIP[site.IPv4], d.site.VIP[site.IPv6], backends)
	return d.fwd.StartWith(ctx, d.config(d.site.Backends))
}

func (d *demo) showStatus(ctx context.Context) error {
	status, err := d.fwd.Status(ctx)
	if err != nil {
		return err
	}
	for _, link := range status.Interfaces {
		d.printLine("fwd is running in mode %s, over AF_XDP (%s) on %d queues.", d.site.Mode, link.Mode, link.Queues)
	}
	return d.awaitState(ctx, "up", d.site.Backends...)
}

// config is one HTTP service whose pool holds the given backends.
func (d *demo) config(backends []*site.Backend) site.Config {
	config := d.site.Config(site.Families...)
	config.Services = map[string]site.Keys{"web": {
		"listen": []string{d.vip(site.IPv4).String(), d.vip(site.IPv6).String()},
		"mode":   string(d.site.Mode),
		"pool":   site.Pool,
	}}
	config.Pools[site.Pool] = site.Keys{
		"backends": site.Addresses(backends, site.Families...),
		"health":   site.Keys{"type": "http", "path": "/healthz", "interval": "500ms", "timeout": "400ms", "rise": 2, "fall": 2},
	}
	return config
}

func (d *demo) printLine(format string, args ...any) {
	fmt.Fprintf(d.out, format+"\n", args...)
}
