package metrics

import (
	"slices"
	"strconv"

	"example.com/fwd/internal/admin"
)

func (s familySet) balancer(status *admin.Status) {
	s.gauge("fwd_build_info", "The running version.", labels{}.with("version", status.Version), 1)
	s.boolGauge("fwd_ready", "Whether /readyz answers 200.", nil, status.Node.Ready)
	s.states("fwd_node_state", "1 for the node's state, and 0 for the others.", nil, status.Node.State)
	s.reasons("fwd_node_reason", "Why the node is degraded or failing.", nil, status.Node.Reasons)

	config := &status.Config
	s.counterVec("fwd_config_reloads_total", "Reloads, by result.", nil, "result", nil, map[string]uint64{"applied": config.Reloads, "refused": config.Refused})
	s.boolGauge("fwd_config_last_reload_successful", "Whether the latest reload, if any, was applied.", nil, config.LastError == "")
	s.boolGauge("fwd_config_rolled_back", "Whether an earlier revision is in force in place of the file.", nil, config.RolledBackTo != 0)
	s.gauge("fwd_config_applied_timestamp_seconds", "When the configuration in force was applied.", nil, float64(config.AppliedAt.Unix()))

	s.taggedFields(nil, status)
	s.taggedFields(nil, &status.Log)
	s.taggedFields(nil, &status.Flows)
	for _, link := range status.Interfaces {
		l := labels{}.with("interface", link.Name)
		s.taggedFields(l, &link)
		s.gauge("fwd_interface_queues", "Receive queues served, and the mode of their sockets.", l.with("mode", link.Mode), float64(link.Queues))
		s.boolGauge("fwd_interface_forwarding", "Whether the link is up, with a program and sockets on all its queues.", l, link.Up && link.Fault == "")
		for _, member := range link.Members {
			s.taggedFields(l.with("member", member.Name), &member)
		}
	}
}

func (s familySet) states(name, help string, l labels, current admin.State) {
	for _, state := range admin.States {
		s.boolGauge(name, help, l.with("state", string(state)), state == current)
	}
}

func (s familySet) reasons(name, help string, l labels, reasons []admin.Reason) {
	var codes []string
	for _, reason := range reasons {
		if !slices.Contains(codes, reason.Code) {
			codes = append(codes, reason.Code)
			s.gauge(name, help, l.with("reason", reason.Code), 1)
		}
	}
}

func (s familySet) workers(workers []admin.Worker) {
	for i, w := range workers {
		l := labels{}.with("worker", strconv.Itoa(i)).with("cpu", strconv.Itoa(w.CPU))
		s.taggedFields(l, &w)
		const buffers, help = "fwd_worker_buffers", "A worker's packet buffers, by where they are."
		s.gauge(buffers, help, l.with("state", "free"), float64(w.Buffers.Free))
		s.gauge(buffers, help, l.with("state", "receiving"), float64(w.Buffers.Receiving))
		s.gauge(buffers, help, l.with("state", "sending"), float64(w.Buffers.Sending))
	}
}

func (s familySet) service(service *admin.Service) {
	l := labels{}.with("service", service.Name)
	s.gauge("fwd_service_info", "A service's mode, protocol and pool.", l.with("mode", service.Mode).with("protocol", service.Protocol).with("pool", service.Pool), 1)
	for _, family := range service.Families {
		l := l.with("family", family.Family)
		s.states("fwd_service_state", "1 for the state of a service in an address family, and 0 for the others.", l, family.State)
		s.reasons("fwd_service_reason", "Why a service is degraded or failing in an address family.", l, family.Reasons)
	}
	s.taggedFields(l, service)
	s.traffic("fwd_service", l, &service.Traffic)
	if service.HTTP != nil {
		s.boolGauge("fwd_service_maintenance", "Whether a route without a condition answers with a 5xx.", l, service.Maintenance)
	}
	s.handshakes("fwd_service", l, service.Handshakes)
	s.proxyService(l, service)
}

func (s familySet) handshakes(prefix string, l labels, h *admin.Handshakes) {
	if h != nil {
		const help = "Clients' TCP handshakes that have completed, or have been refused or given up."
		s.counter(prefix+"_handshakes_total", help, l.with("outcome", "completed"), h.Completed)
		s.counter(prefix+"_handshakes_total", help, l.with("outcome", "failed"), h.Failed)
	}
}

func (s familySet) traffic(prefix string, l labels, t *admin.Traffic) {
	const packets, bytes = "IP packets from clients (in) and to them (out).", "Bytes from clients (in) and to them (out)."
	in, out := l.with("direction", "in"), l.with("direction", "out")
	s.counter(prefix+"_flows_total", "Flows opened.", l, t.FlowsTotal)
	s.counter(prefix+"_packets_total", packets, in, t.PacketsIn)
	s.counter(prefix+"_packets_total", packets, out, t.PacketsOut)
	s.counter(prefix+"_bytes_total", bytes, in, t.BytesIn)
	s.counter(prefix+"_bytes_total", bytes, out, t.BytesOut)
}

func (s familySet) pool(pool *admin.Pool) {
	l := labels{}.with("pool", pool.Name)
	inState := map[string]int{}
	for i := range pool.Backends {
		inState[pool.Backends[i].State]++
		s.backend(l, &pool.Backends[i])
	}
	for _, state := range admin.BackendStates {
		s.gauge("fwd_pool_backends", "A pool's backends, by state.", l.with("state", state), float64(inState[state]))
	}
	s.gauge("fwd_pool_serving_backends", "A pool's backends that take new flows.", l, float64(pool.ServingCount()))
	s.taggedFields(l, pool)
	s.gauge("fwd_pool_unresolved_names", "A pool's DNS names whose latest lookup failed.", l, float64(len(pool.Unresolved)))
	s.taggedFields(l, pool.HTTP)
}

func (s familySet) backend(pool labels, b *admin.Backend) {
	l := pool.with("backend", b.Address)
	s.boolGauge("fwd_backend_up", "0 while a backend is down or ejected, else 1.", l, b.State != "down" && b.State != "ejected")
	s.boolGauge("fwd_backend_draining", "Whether a backend is draining or drained.", l, b.DrainReason != "")
	s.taggedFields(l, b)
	s.traffic("fwd_backend", l, &b.Traffic)
	s.handshakes("fwd_backend", l, b.Handshakes)
	s.taggedFields(l, b.LastCheck)
	s.taggedFields(l, b.HTTP)
	if b.HTTP != nil {
		s.httpTraffic("fwd_backend", l, &b.HTTP.HTTPTraffic)
	}
}
