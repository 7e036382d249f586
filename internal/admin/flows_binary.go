package admin

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"net/http"
	"net/netip"
	"slices"
)

// Parsing JSON would take most of the time of a long listing. So a Client asks for
// binaryFlows, and then gets a binary frame in place of each line but the last. A frame is
// frameMark, the size of the rest in 4 bytes, and the flows. A change of the layout needs a
// new media type, so that a side that does not know it falls back to JSON.
const (
	binaryFlows     = "application/x-fwd-flows-1"
	frameMark       = 0
	frameHeaderSize = 5
	maxFrameSize    = 16 << 20
)

var errBadFrame = errors.New("a frame of flows is malformed")

func flowsEncoding(r *http.Request) encoding[Flow] {
	if r.Header.Get("Accept") == binaryFlows {
		return encoding[Flow]{binaryFlows, appendFlowsFrame}
	}
	return encoding[Flow]{jsonLines, appendFlowsLine}
}

func appendFlowsFrame(b []byte, batch Batch[Flow]) ([]byte, error) {
	start := len(b)
	b = append(b, frameMark, 0, 0, 0, 0)
	for i := range batch.Items {
		f := &batch.Items[i]
		b = appendString(appendString(appendString(appendString(b, f.Protocol), f.Service), f.Pool), f.State)
		b = appendEndpoint(appendEndpoint(appendEndpoint(appendEndpoint(b, f.Client), f.VIP), f.Backend), f.SNAT)
		b = append(binary.BigEndian.AppendUint64(b, math.Float64bits(f.ExpiresSeconds)), 0)
		if f.Replica {
			b[len(b)-1] = 1
		}
	}
	binary.BigEndian.PutUint32(b[start+1:], uint32(len(b)-start-frameHeaderSize))
	return b, nil
}

func appendString(b []byte, text string) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(text))), text...)
}

func appendEndpoint(b []byte, end netip.AddrPort) []byte {
	addr := end.Addr().As16()
	size := end.Addr().BitLen() / 8
	return binary.BigEndian.AppendUint16(append(append(b, byte(size)), addr[len(addr)-size:]...), end.Port())
}

// flowDecoder reads frames and lines. A batch is valid until the next is read.
type flowDecoder struct {
	frame, rest []byte
	malformed   bool
	flows       []Flow
}

func (d *flowDecoder) read(in *bufio.Reader) (Batch[Flow], error) {
	header, err := in.Peek(frameHeaderSize)
	if err != nil || header[0] != frameMark {
		return readLine[Flow](in)
	}
	size := frameHeaderSize + int(binary.BigEndian.Uint32(header[1:]))
	if size > maxFrameSize {
		return Batch[Flow]{}, errBadFrame
	}
	d.frame = slices.Grow(d.frame[:0], size)[:size]
	if _, err := io.ReadFull(in, d.frame); err != nil {
		return Batch[Flow]{}, err
	}
	var f Flow
	d.rest, d.flows = d.frame[frameHeaderSize:], d.flows[:0]
	for len(d.rest) > 0 {
		f.Protocol, f.Service, f.Pool, f.State = d.readString(f.Protocol), d.readString(f.Service), d.readString(f.Pool), d.readString(f.State)
		f.Client, f.VIP, f.Backend, f.SNAT = d.readEndpoint(), d.readEndpoint(), d.readEndpoint(), d.readEndpoint()
		f.ExpiresSeconds, f.Replica = math.Float64frombits(binary.BigEndian.Uint64(d.take(8))), d.take(1)[0] != 0
		d.flows = append(d.flows, f)
	}
	if d.malformed {
		return Batch[Flow]{}, errBadFrame
	}
	return Batch[Flow]{Items: d.flows}, nil
}

// take consumes n bytes. Past the end of the frame, it sets malformed and returns zeros.
func (d *flowDecoder) take(n int) (taken []byte) {
	if n > len(d.rest) {
		d.rest, d.malformed = nil, true
		return make([]byte, n)
	}
	taken, d.rest = d.rest[:n], d.rest[n:]
	return taken
}

// readString avoids an allocation when the string is the same as the previous flow's.
func (d *flowDecoder) readString(previous string) string {
	text := d.take(int(binary.BigEndian.Uint16(d.take(2))))
	if string(text) != previous {
		return string(text)
	}
	return previous
}

func (d *flowDecoder) readEndpoint() netip.AddrPort {
	addr, _ := netip.AddrFromSlice(d.take(int(d.take(1)[0]))) // a length of 0 gives the zero Addr
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(d.take(2)))
}
