// Package failover times how long fwd goes on sending packets to a backend that has failed
// its check.
package failover

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
)

const (
	// PacketInterval is the time between the client's packets, each of which is a new flow.
	PacketInterval = time.Millisecond
	// A backend is out once the others have had this many packets in a row.
	outAfter = 20

	servicePort, checkPort = 5200, 5201
	serviceName            = "udp"
	timeout                = 30 * time.Second
)

// Rig is a running fwd with three backends, which fail in turn, and a client that never pauses.
type Rig struct {
	Fwd    *site.Fwd
	config site.Config
	site   *site.Site

	mu       sync.Mutex // guards the fields below
	failing  int        // the backend that fails its checks, or -1
	failedAt time.Time  // when it first did; zero until then
	lastAt   time.Time  // when it got its latest packet since
	missed   int        // how many packets the others have had since either
}

// New builds a site in a lab, and waits until packets arrive.
func New(ctx context.Context, l *lab.Lab, o rig.FwdOptions) (*Rig, error) {
	s, err := site.Build(l, site.Options{Mode: site.Mode(o.Mode), Backends: 3, Queues: 1})
	if err != nil {
		return nil, err
	}
	r := &Rig{failing: -1, site: s}
	return r, r.start(ctx, o)
}

func (r *Rig) start(ctx context.Context, o rig.FwdOptions) (err error) {
	s := r.site
	for i, b := range s.Backends {
		if err := r.serve(i, b.Host); err != nil {
			return err
		}
	}
	r.config = s.Config(site.IPv4)
	r.config.Services = map[string]site.Keys{serviceName: s.Service("udp", servicePort, site.IPv4)}
	o.Variant.Apply(r.config)
	pool := r.config.Pools[site.Pool]
	pool["policy"], pool["passive"] = "round_robin", false
	pool["health"] = site.Keys{"type": "http", "port": checkPort, "interval": "10ms", "timeout": timeout.String(), "rise": 1, "fall": 1}
	r.Fwd, err = site.NewFwd(s.Lab, s.Balancer.Host, o.Binary)
	if err != nil {
		return err
	}
	if err := r.Fwd.StartWith(ctx, r.config); err != nil {
		return err
	}
	sending, stop := context.WithCancel(ctx)
	sent := make(chan error, 1)
	go func() { sent <- s.Client.Do(func() error { return r.send(sending) }) }()
	s.Lab.OnClose(func() error { stop(); return <-sent })
	return r.await(ctx, "no packets arrive", func() bool { return r.missed >= outAfter })
}

// SetDenyFile names a list in the file, for the next reload.
func (r *Rig) SetDenyFile(path string) error {
	r.config.Services[serviceName]["deny_file"] = path
	return r.Fwd.WriteConfig(r.config)
}

func (r *Rig) send(ctx context.Context) error {
	vip := net.UDPAddrFromAddrPort(r.site.VIP.Port(site.IPv4, servicePort))
	for pace := time.Tick(PacketInterval); ctx.Err() == nil; <-pace {
		conn, err := net.DialUDP("udp4", nil, vip)
		if err != nil {
			return err
		}
		_, err = conn.Write([]byte("x"))
		if err := errors.Join(err, conn.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (r *Rig) serve(backend int, host *lab.Host) error {
	checks, err := host.Listen("tcp4", fmt.Sprint(":", checkPort))
	if err != nil {
		return err
	}
	server := &http.Server{Handler: r.checkHandler(backend), ReadHeaderTimeout: timeout}
	r.site.Lab.OnClose(server.Close)
	go func() { _ = server.Serve(checks) }() // it ends with the lab
	packets, err := host.ListenPacket("udp4", fmt.Sprint(":", servicePort))
	if err != nil {
		return err
	}
	r.site.Lab.OnClose(packets.Close)
	go func() {
		for buffer := make([]byte, 1); ; r.countPacket(backend) {
			if _, _, err := packets.ReadFrom(buffer); err != nil {
				return
			}
		}
	}()
	return nil
}

func (r *Rig) checkHandler(backend int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if backend != r.failing {
			return
		}
		if r.failedAt.IsZero() {
			r.failedAt, r.lastAt, r.missed = time.Now(), time.Now(), 0
		}
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

func (r *Rig) countPacket(backend int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.missed++
	if backend == r.failing {
		r.lastAt, r.missed = time.Now(), 0
	}
}

// FailNext has the next backend fail, and the previous one recover. It returns the time from
// the failed check to that backend's last packet.
func (r *Rig) FailNext(ctx context.Context) (took time.Duration, err error) {
	r.mu.Lock()
	r.failing, r.failedAt = (r.failing+1)%len(r.site.Backends), time.Time{}
	r.mu.Unlock()
	err = r.await(ctx, "a failed backend still gets packets", func() bool {
		took = r.lastAt.Sub(r.failedAt)
		return !r.failedAt.IsZero() && r.missed >= outAfter
	})
	return took, err
}

// await polls a condition with mu held, and too often for a stall to hide between two failures.
func (r *Rig) await(ctx context.Context, complaint string, metLocked func() bool) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, errors.New(complaint))
	defer cancel()
	for pace := time.Tick(2 * PacketInterval); ctx.Err() == nil; <-pace {
		r.mu.Lock()
		met := metLocked()
		r.mu.Unlock()
		if met {
			return nil
		}
	}
	return context.Cause(ctx)
}
