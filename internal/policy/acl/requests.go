package acl

import (
	"net/netip"
	"time"
)

// Requests is a bucket of HTTP requests for each source. Its zero value has no limit.
type Requests struct {
	meter *meter
}

// Renewed keeps the buckets unless the rate has changed.
func (r Requests) Renewed(perSource Rate, maxSources int) Requests {
	return Requests{r.meter.renewed(Limit{PerSource: perSource}, maxSources)}
}

// Take counts a request, unless the client has made too many.
func (r Requests) Take(client netip.Addr, now time.Duration) bool {
	return r.meter == nil || r.meter.sources.take(plain(client), r.meter.PerSource, now)
}
