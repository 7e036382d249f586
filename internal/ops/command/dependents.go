package command

import (
	"cmp"

	"example.com/fwd/internal/admin"
)

// Dependents also counts, as requests, the requests and streams of the processes that linger after an upgrade.
func (h *Handler) Dependents() (d admin.Dependents, err error) {
	status, err := h.Status()
	if err != nil {
		return d, err
	}
	d.Drained = status.Node.Drained
	for _, s := range status.Services {
		if s.HTTP != nil {
			d.Requests += s.HTTP.Active
		} else if s.TCP != nil {
			d.Flows += s.TCP.Active
		}
	}
	for _, usage := range h.components.Pools.LingeringUsage() {
		for _, member := range usage.Members {
			d.Requests += int(member.Open)
		}
	}
	flows, err := h.components.Packets.CountDependentFlows(h.components.Fleet.FlowsAreCopied())
	d.Flows += flows
	_, stopping := h.Node() // that error makes the client ask a successor
	return d, cmp.Or(stopping, err)
}
