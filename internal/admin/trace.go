package admin

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const tracePath = "/v1/trace"

// The verdicts on a packet.
const (
	Forwarded  = "forwarded"
	Dropped    = "dropped"
	Answered   = "answered"   // by the SYN proxy
	Absorbed   = "absorbed"   // nothing is sent yet, as for a fragment
	Originated = "originated" // sent by fwd, not in response to a packet
	Ignored    = "ignored"    // left to the kernel
)

// TraceRequest says which packets to show.
type TraceRequest struct {
	Filter    string
	DropsOnly bool
	// SnapLength is how many of each packet's bytes are wanted.
	SnapLength int
}

// TraceEntry is a received packet, and all that was sent because of it.
type TraceEntry struct {
	At      time.Time `json:"at"`
	Worker  int       `json:"worker"`
	Verdict string    `json:"verdict"`
	Reason  string    `json:"reason,omitempty"`
	Events  []string  `json:"events,omitempty"`
	// Received is nil if the verdict is Originated.
	Received *Packet  `json:"received,omitempty"`
	Sent     []Packet `json:"sent,omitempty"`
}

// Packet describes a received or sent packet. For a tunnel packet it describes the outer
// header.
type Packet struct {
	// Interface is a device, or `kernel` or `prober` for a packet without a MAC.
	Interface string `json:"interface"`
	// MAC is that of the previous or the next hop.
	MAC string `json:"mac,omitempty"`
	// Protocol is empty if the packet is too broken to tell.
	Protocol    string `json:"protocol,omitempty"`
	Source      string `json:"source,omitempty"`
	Destination string `json:"destination,omitempty"`
	// Detail is the rest of its header, for people to read.
	Detail string `json:"detail,omitempty"`
	Size   int    `json:"size"`
	Bytes  []byte `json:"bytes,omitempty"`
}

// Trace calls visit with the packets that match, until ctx ends. The first batch is empty, and
// means that the trace has begun.
func (c Client) Trace(ctx context.Context, r TraceRequest, visit func(Batch[TraceEntry]) error) error {
	query := url.Values{"filter": {r.Filter}, "drops": {strconv.FormatBool(r.DropsOnly)}, "snaplen": {strconv.Itoa(r.SnapLength)}}
	return readStream(ctx, c, http.MethodGet, tracePath+"?"+query.Encode(), readLine[TraceEntry], visit)
}

func traceHandler(b Inspector) http.Handler {
	return streamHandler(b, jsonLinesEncoding[TraceEntry], func(ctx context.Context, r *http.Request, send func(Batch[TraceEntry]) error) (err error) {
		query := r.URL.Query()
		request := TraceRequest{Filter: query.Get("filter")}
		request.DropsOnly, err = strconv.ParseBool(cmp.Or(query.Get("drops"), "false"))
		if err != nil {
			return fmt.Errorf("drops must be true or false, not %q", query.Get("drops"))
		}
		request.SnapLength, err = strconv.Atoi(cmp.Or(query.Get("snaplen"), "0"))
		if err != nil {
			return fmt.Errorf("snaplen must be a number, not %q", query.Get("snaplen"))
		}
		return b.Trace(ctx, request, send)
	})
}
