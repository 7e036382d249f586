package command

import (
	"cmp"
	"os"
	"time"

	"example.com/fwd/internal/admin"
)

// Status collects the status of every component in one turn of the control loop.
func (h *Handler) Status() (admin.Status, error) {
	return query(h.components.Queue, func() (admin.Status, error) { return h.status(), nil })
}

func (h *Handler) status() admin.Status {
	p := &h.components
	cfg, state, reconcileErr := h.loop.CurrentConfig()
	status := admin.Status{
		Version: h.version, PID: os.Getpid(), StartedAt: h.startedAt, Config: state, Fleet: p.Fleet.Status(), Etcd: p.Etcd.Status(),
		Access: admin.AccessStats{Prefixes: cfg.Access.Prefixes, Blocks: len(p.Access.Blocks())},
	}
	status.Log.Lost = p.LogQueue.Lost()
	if geoIP := cfg.Access.GeoIP; geoIP != nil {
		status.Access.CountryNetworks = geoIP.Len()
	}
	p.Packets.FillStatus(&status)
	p.HTTP.FillStatus(&status)
	status.At = time.Now()
	if err := cmp.Or(reconcileErr, status.CheckServing()); err != nil {
		status.NotReady = err.Error()
	}
	p.Anycast.Describe(&status)
	status.ComputeShares()
	return status
}
