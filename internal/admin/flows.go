package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
)

const flowsPath = "/v1/flows"

// Flow is one entry of the flow table.
type Flow struct {
	Protocol string         `json:"protocol"`
	Client   netip.AddrPort `json:"client"`
	VIP      netip.AddrPort `json:"vip"`
	Service  string         `json:"service"`
	Pool     string         `json:"pool"`
	Backend  netip.AddrPort `json:"backend"`
	// SNAT is where the backend sees the flow come from, unless that is Client.
	SNAT           netip.AddrPort `json:"snat,omitzero"`
	State          string         `json:"state"`
	ExpiresSeconds float64        `json:"expires_seconds"`
	// Replica is set if another node carries the flow.
	Replica bool `json:"copy,omitempty"`
}

// FlowFilter selects the flows that match all its fields. An empty field matches any flow.
type FlowFilter struct {
	Service string
	// Backend is as written in the file, or an address, with or without a port.
	Backend string
	// Client is a prefix, or an address, with or without a port.
	Client   string
	Protocol string
}

// EndpointFilter matches addresses, and optionally one port. The zero value matches
// everything.
type EndpointFilter struct {
	prefix  netip.Prefix
	port    uint16
	hasPort bool
}

// ParseEndpointFilter reads a prefix, an address, or an address and port.
func ParseEndpointFilter(text string) (e EndpointFilter, ok bool) {
	if prefix, err := netip.ParsePrefix(text); err == nil || text == "" {
		return EndpointFilter{prefix: prefix}, !prefix.Addr().Is4In6()
	}
	addr, err := netip.ParseAddr(text)
	if end, portErr := netip.ParseAddrPort(text); portErr == nil {
		addr, e.port, e.hasPort, err = end.Addr(), end.Port(), true, nil
	}
	addr = addr.Unmap()
	e.prefix = netip.PrefixFrom(addr, addr.BitLen())
	return e, err == nil
}

// Matches reports whether an endpoint passes the filter.
func (e EndpointFilter) Matches(end netip.AddrPort) bool {
	return (!e.prefix.IsValid() || e.prefix.Contains(end.Addr())) && (!e.hasPort || e.port == end.Port())
}

// Validate finds the errors that can be seen without asking a balancer.
func (f FlowFilter) Validate(kill bool) error {
	if _, ok := ParseEndpointFilter(f.Client); !ok {
		return fmt.Errorf("the client must be a prefix, an address, or an address and port, not %q", f.Client)
	}
	if kill && f == (FlowFilter{}) {
		return errors.New("say which flows to kill: by service, backend, client or protocol")
	}
	if f.Protocol != "" {
		return checkProtocol(f.Protocol)
	}
	return nil
}

func checkProtocol(name string) error {
	if name != "tcp" && name != "udp" {
		return fmt.Errorf("the protocol must be tcp or udp, not %q", name)
	}
	return nil
}

// Flows calls visit with batches of the flows that match. A batch is valid only during the
// call. With kill, the flows are also ended.
func (c Client) Flows(ctx context.Context, f FlowFilter, kill bool, visit func([]Flow) error) error {
	method := http.MethodGet
	if kill {
		method = http.MethodDelete
	}
	query := url.Values{"service": {f.Service}, "backend": {f.Backend}, "client": {f.Client}, "protocol": {f.Protocol}}
	c.accept = binaryFlows
	return readStream(ctx, c, method, flowsPath+"?"+query.Encode(), new(flowDecoder).read, func(b Batch[Flow]) error { return visit(b.Items) })
}

func flowsHandler(b Inspector, kill bool) http.Handler {
	return streamHandler(b, flowsEncoding, func(ctx context.Context, r *http.Request, send func(Batch[Flow]) error) error {
		// The query is parsed strictly, because ignoring a condition would kill more flows than asked.
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return err
		}
		var f FlowFilter
		conditions := map[string]*string{"service": &f.Service, "backend": &f.Backend, "client": &f.Client, "protocol": &f.Protocol}
		for name, values := range query {
			if conditions[name] == nil || len(values) > 1 {
				return fmt.Errorf("cannot filter by %q; give service, backend, client or protocol, once each", name)
			}
			*conditions[name] = values[0]
		}
		if err := f.Validate(kill); err != nil {
			return err
		}
		return b.Flows(ctx, f, kill, send)
	})
}
