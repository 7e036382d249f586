package nic

import (
	"errors"
	"sync"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/offload"
)

// exits keeps the XDP program from sending where its frames would vanish. That
// can change at any time: a veth takes them only while its peer has an XDP
// program or GRO.
type exits struct {
	cache *offload.Cache
	ports []*Port
	log   *zap.Logger

	queries, events *netdev // nil if the kernel cannot be asked
	listening       sync.WaitGroup

	mutex sync.Mutex
	links []fib.Link
}

func watchExits(cache *offload.Cache, ports []*Port, log *zap.Logger) *exits {
	e := &exits{cache: cache, ports: ports, log: log}
	if e.subscribe() != nil {
		e.close()
		e.queries, e.events = nil, nil
	}
	e.reconsider(true)
	if e.events != nil {
		e.listening.Go(e.listen)
	}
	return e
}

func (e *exits) subscribe() (err error) {
	if e.queries, err = dialNetdev(); err != nil {
		return err
	}
	if e.events, err = dialNetdev(); err != nil {
		return err
	}
	return e.events.subscribe()
}

func (e *exits) listen() {
	for {
		// Lost events are made up for by asking again, like any other.
		if _, _, err := e.events.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
		e.reconsider(false)
	}
}

// takesFrames reports whether the kernel says that XDP can send to a device.
func (e *exits) takesFrames(ifindex int) bool {
	if e.queries == nil {
		return false
	}
	features, _ := e.queries.xdpFeatures(ifindex)
	return features&takesXDPFrames != 0
}

// judge says what the program can send out of a port, and why not more.
func (e *exits) judge(p *Port) (can offload.Ability, lack string) {
	switch {
	case p.generic:
		return 0, "it has only generic XDP"
	case e.takesFrames(p.ifindex):
		return offload.Bounce | offload.Redirect, ""
	case p.veth && e.queries == nil:
		return 0, "it is a veth, and before Linux 6.3 nothing tells whether its peer takes XDP frames"
	case p.veth:
		return 0, "its veth peer would lose XDP frames; attach an XDP program to the peer, or turn its GRO on"
	case len(e.ports) > 1:
		return offload.Bounce, "the kernel does not say that it takes XDP frames from other interfaces, so only flows that also arrive by it are cached"
	}
	return offload.Bounce, ""
}

func (e *exits) reconsider(first bool) {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	for _, p := range e.ports {
		can, lack := e.judge(p)
		changed := p.can.Swap(uint32(can)) != uint32(can) || first
		e.publish()
		if changed && lack != "" {
			e.log.Warn("forwarding without offload", zap.String("interface", p.Name), zap.String("reason", lack))
		} else if changed {
			e.log.Info("offload is on", zap.String("interface", p.Name))
		}
	}
}

func (e *exits) follow(links []fib.Link) {
	e.mutex.Lock()
	defer e.mutex.Unlock()
	e.links = links
	e.publish()
}

func (e *exits) publish() {
	for i := range e.links {
		port := e.ports[e.links[i].Port]
		e.cache.SetExits(i, &e.links[i], func(int) offload.Exit {
			return offload.Exit{Ifindex: port.ifindex, Can: offload.Ability(port.can.Load())}
		})
	}
}

func (e *exits) close() {
	if e.events != nil {
		_ = e.events.Close()
	}
	e.listening.Wait()
	if e.queries != nil {
		_ = e.queries.Close()
	}
}

// Offloads reports whether the XDP program can send cached flows out of the port.
func (p *Port) Offloads() bool { return p.can.Load() != 0 }
