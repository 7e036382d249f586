package proxy

// The faults for which a connection is turned away.
const tooManyConnections, noDescriptors = "too_many_connections", "no_descriptors"

// Outcomes counts what has become of a service's clients.
type Outcomes struct {
	Accepted, TurnedAway uint64 // connections
	TurnedAwayFor        string // the latest fault
	Served, Failed       uint64 // responses; those that fail are 5xx. A stream is served if it gets a backend.
	BytesOut             uint64 // to clients
	Faults               map[string]uint64
}

// Outcomes reads the counters. used is false before the first connection.
func (c *Counters) Outcomes() (o Outcomes, used bool) {
	o.Accepted = c.accepted.Load()
	if o.Accepted == 0 && !c.lacksDescriptors.Load() {
		return o, false
	}
	o.Served, o.Failed = c.traffic.ServedAndFailed()
	o.Served, o.Failed = o.Served+c.connected.Load(), o.Failed+c.unconnected.Load()
	o.Faults, o.BytesOut = c.faults.Status(), c.bytesOut.Load()
	o.TurnedAway, o.TurnedAwayFor = o.Faults[tooManyConnections]+o.Faults[noDescriptors], tooManyConnections
	if c.lacksDescriptors.Load() {
		o.TurnedAwayFor = noDescriptors
	}
	return o, true
}
