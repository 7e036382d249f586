package command

import (
	"os"
	"slices"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/sys/panics"
)

// Status collects the status of every component in one turn of the control loop.
func (h *Handler) Status() (admin.Status, error) {
	return query(h.components.Queue, func() (admin.Status, error) { return h.status(), nil })
}

func (h *Handler) status() admin.Status {
	p := &h.components
	cfg, state := h.loop.CurrentConfig()
	status := admin.Status{
		Version: h.version, PID: os.Getpid(), StartedAt: h.startedAt, Config: state, Fleet: p.Fleet.Status(), Etcd: p.Etcd.Status(),
		Access: admin.AccessStats{Prefixes: cfg.Access.Prefixes, Blocks: len(p.Access.Blocks())},
	}
	status.Log.Lost, status.Panics = p.LogQueue.Lost(), panics.Count()
	if status.Fleet != nil {
		for _, drain := range p.Orders.List(orders.FleetDrain) {
			status.Fleet.Drains = append(status.Fleet.Drains, drain.Key)
		}
		slices.Sort(status.Fleet.Drains)
	}
	if geoIP := cfg.Access.GeoIP; geoIP != nil {
		status.Access.CountryNetworks = geoIP.Len()
	}
	p.Packets.FillStatus(&status)
	p.HTTP.FillStatus(&status)
	for i := range status.Services {
		if s := &status.Services[i]; cfg.Access.Services[s.Name].Limits.Bandwidth != 0 {
			s.Bandwidth = cfg.Access.Services[s.Name].Limits.Bandwidth.String()
		}
	}
	status.At = time.Now()
	judged := h.loop.Judge() // anew, since the pools may have changed since the last tick
	status.BGP = p.BGP.Status()
	judged.Describe(&status)
	status.ComputeShares()
	status.Warnings = status.ListWarnings()
	return status
}
