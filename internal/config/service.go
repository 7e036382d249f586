package config

// draftService is a service with the lines that the cross checks point at.
type draftService struct {
	Service
	listenLines []int // parallel to Listen
	poolLine    int
}

func (d *decoder) service(f namedField, timeouts Timeouts) *draftService {
	s := f.section(serviceKeys)
	pool := s.require("pool", "name one of the pools")
	service := &draftService{poolLine: pool.line, Service: Service{
		Name:     f.name,
		At:       d.at(f.line),
		Protocol: choose(s.get("protocol"), TCP, TCP, UDP),
		Mode:     choose(s.require("mode", "add mode: nat, fullnat or dsr"), "", ModeNAT, ModeFullNAT, ModeDSR),
	}}
	service.Pool, _ = pool.word("the name of a pool")

	idle := timeouts.Established
	if service.Protocol == UDP {
		idle = timeouts.UDP
	}
	service.IdleTimeout = s.get("idle_timeout").duration(idle, MinTimeout, MaxTimeout)

	const form = "an address and port such as 192.0.2.10:80"
	for _, item := range s.require("listen", "add "+form).filledList("address") {
		e, ok := item.endpoint(form, false)
		switch {
		case !ok:
		case e.port == 0 && e.addr.Is4():
			item.refuse("has no port", "write "+form)
		case e.port == 0:
			item.refuse("has no port", `write brackets and quotes, as in "[2001:db8::1]:80"`)
		default:
			service.Listen = append(service.Listen, Listen{Addr: e.addr, FirstPort: e.port, LastPort: e.port})
			service.listenLines = append(service.listenLines, item.line)
		}
	}
	return service
}
