package command

import (
	"cmp"
	"os"
	"time"

	"example.com/fwd/internal/admin"
)

// Status asks every part, at one moment.
func (h *Handler) Status() (admin.Status, error) {
	return ask(h.parts.Queue, func() (admin.Status, error) { return h.status(), nil })
}

func (h *Handler) status() admin.Status {
	p := &h.parts
	cfg, state, trouble := h.loop.InForce()
	status := admin.Status{
		Version: h.version, PID: os.Getpid(), StartedAt: h.startedAt, Config: state, Fleet: p.Fleet.Status(), Etcd: p.Etcd.Status(),
		Access: admin.Access{Prefixes: cfg.Access.Prefixes, Blocks: len(p.Access.Blocks())},
	}
	if atlas := cfg.Access.GeoIP; atlas != nil {
		status.Access.CountryNetworks = atlas.Len()
	}
	p.Packets.Describe(&status)
	p.HTTP.Describe(&status)
	status.At = time.Now()
	if err := cmp.Or(trouble, status.CanServe()); err != nil {
		status.NotReady = err.Error()
	}
	p.Standing.Describe(&status)
	status.DivideShares()
	return status
}
