package proxy

// Outcomes counts what has become of a service's clients.
type Outcomes struct {
	Accepted, TurnedAway uint64 // connections
	Served, Failed       uint64 // responses; those that fail are 5xx
	Faults               map[string]uint64
}

// Outcomes reads the counters. used is false before the first connection.
func (c *Counters) Outcomes() (o Outcomes, used bool) {
	o.Accepted = c.accepted.Load()
	if o.Accepted == 0 {
		return o, false
	}
	o.Served, o.Failed = c.traffic.ServedAndFailed()
	o.Faults = c.faults.Status()
	o.TurnedAway = o.Faults["too_many_connections"]
	return o, true
}
