package admin

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
)

const explainPath = "/v1/explain"

// ExplainRequest names a client's flow.
type ExplainRequest struct {
	Protocol string         `json:"protocol"`
	Client   netip.AddrPort `json:"client"`
	VIP      netip.AddrPort `json:"vip"`
}

// Explanation says what would happen to that flow's next packet.
type Explanation struct {
	ExplainRequest
	// Verdict is forwarded, dropped, or ignored if no service listens there or the packet stays in the host.
	Verdict string `json:"verdict"`
	Reason  string `json:"reason,omitempty"`
	// FromHost is set if the client is the balancer itself, which cannot use its own services.
	FromHost bool   `json:"from_host,omitempty"`
	Service  string `json:"service,omitempty"`
	Mode     string `json:"mode,omitempty"`
	Pool     string `json:"pool,omitempty"`
	// Rule is the access rule that decides.
	Rule string `json:"rule,omitempty"`
	// Flow is the entry in the flow table, if there is one.
	Flow *Flow `json:"flow,omitempty"`
	// SYNProxy is set if fwd would shake hands with the client first.
	SYNProxy bool `json:"syn_proxy,omitempty"`
	// ChosenBy is the pool's policy, or one of the constants below.
	ChosenBy string `json:"chosen_by,omitempty"`
	Slot     *Slot  `json:"slot,omitempty"`
	// Diverted is set if the slot's or the remembered backend is at max_connections.
	Diverted bool `json:"diverted,omitempty"`
	// Untracked is set if the connection would get no flow, by tracking: on_change.
	Untracked bool `json:"untracked,omitempty"`
	// EarlierOwner is set if the slot has moved. A packet without a flow that is no SYN goes there.
	EarlierOwner netip.Addr `json:"earlier_owner,omitzero"`
	// QUIC is set if a connection ID could choose another backend.
	QUIC    bool           `json:"quic,omitempty"`
	Backend netip.AddrPort `json:"backend,omitzero"`
	// BackendName is as written in the file.
	BackendName string `json:"backend_name,omitempty"`
	NextHop     string `json:"next_hop,omitempty"`
	// Sent is the packet as it would leave, or the answer to one that is dropped.
	Sent []Packet `json:"sent,omitempty"`
}

// The values of Explanation.ChosenBy, other than a policy.
const (
	ByFlow          = "flow"
	ByPersistence   = "persistence"
	ByStatelessHash = "stateless"
)

// Slot is a place in a Maglev table, counted from 0.
type Slot struct {
	Index     int `json:"index"`
	TableSize int `json:"of"`
}

// ParseExplainRequest reads a protocol and two endpoints.
func ParseExplainRequest(protocol, client, vip string) (ExplainRequest, error) {
	var ends [2]netip.AddrPort
	for i, text := range []string{client, vip} {
		end, err := netip.ParseAddrPort(text)
		if err != nil {
			return ExplainRequest{}, fmt.Errorf("%q is not an address and port such as 192.0.2.10:80 or [2001:db8::1]:80", text)
		}
		ends[i] = netip.AddrPortFrom(end.Addr().Unmap().WithZone(""), end.Port())
		if netip.PrefixFrom(netip.IPv6Unspecified(), 64).Contains(ends[i].Addr()) {
			return ExplainRequest{}, fmt.Errorf("no packet on a link has the address %s; give the one that fwd would see", end.Addr())
		}
	}
	if ends[0].Addr().Is4() != ends[1].Addr().Is4() {
		return ExplainRequest{}, fmt.Errorf("%s and %s are of different families; give two IPv4 or two IPv6 addresses", client, vip)
	}
	return ExplainRequest{protocol, ends[0], ends[1]}, checkProtocol(protocol)
}

// Explain asks where a flow goes, and why.
func (c Client) Explain(ctx context.Context, q ExplainRequest) (Explanation, error) {
	query := url.Values{"protocol": {q.Protocol}, "client": {q.Client.String()}, "vip": {q.VIP.String()}}
	return call[Explanation](ctx, c, http.MethodGet, explainPath+"?"+query.Encode())
}

func explainHandler(b Inspector) http.Handler {
	return jsonHandler(func(r *http.Request) (Explanation, error) {
		query := r.URL.Query()
		q, err := ParseExplainRequest(query.Get("protocol"), query.Get("client"), query.Get("vip"))
		if err != nil {
			return Explanation{}, err
		}
		return b.Explain(q)
	})
}
