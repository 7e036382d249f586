package acl

import "time"

// Demand is the tokens per second that a node's clients ask for, by the limit's name.
type Demand map[string]float64

// evenShare is the fraction of a saturated limit that is divided evenly, so that a
// node whose clients have only just arrived is not shut out.
const evenShare = 0.1

func (m *limiter) rate() Rate {
	if share := m.share.Load(); share != nil {
		return *share
	}
	return m.Total
}

// serviceWide yields the service-wide limiters, by names that are the same on all nodes.
func (p *Policy) serviceWide(yield func(string, *limiter) bool) {
	for service, gate := range p.gates {
		for kind, m := range map[string]*limiter{"flows": gate.flows, "packets": gate.packets, "bandwidth": gate.bandwidth} {
			if m == nil || m.Total == (Rate{}) {
				continue
			}
			if !yield(service+"/"+kind, m) {
				return
			}
		}
	}
}

// Divide gives this node its part of each service-wide limit, in proportion to
// its demand and that of the others. It returns its demand in the time that has
// elapsed since the last call. Only one goroutine may call it.
func (p *Policy) Divide(others []Demand, elapsed time.Duration) Demand {
	own, now := Demand{}, Now()
	for name, m := range p.serviceWide {
		own[name] = float64(m.demand.Swap(0)) / elapsed.Seconds()
		if m.queued(now) > 0 { // it uses all of its part, however few bytes have just joined the queue
			own[name] = max(own[name], float64(time.Second)/float64(m.rate().Every))
		}
		if m.share.Load() == nil {
			own[name] = 0 // on the first call, the demand was counted over an unknown time
		}
		total, nodes := own[name], 1.0
		for _, other := range others {
			if demand, shares := other[name]; shares {
				total, nodes = total+max(demand, 0), nodes+1
			}
		}
		headroom := max(float64(time.Second)/float64(m.Total.Every)-total, evenShare*total)
		part := (own[name] + headroom/nodes) / (total + headroom)
		m.setShare(Rate{Every: time.Duration(float64(m.Total.Every) / part), Burst: max(int(float64(m.Total.Burst)*part), 1)}, now)
	}
	return own
}

// Shares is the part of each divided limit that this node has now.
func (p *Policy) Shares() map[string]float64 {
	shares := map[string]float64{}
	for name, m := range p.serviceWide {
		shares[name] = float64(m.Total.Every) / float64(m.rate().Every)
	}
	return shares
}
