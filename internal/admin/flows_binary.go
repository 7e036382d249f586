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

// Reading JSON would take most of the time of a long listing. So a Client
// accepts packedFlows, and then gets frames in place of all lines but the last.
// A frame is frameMark, the size of the rest, and flows. A change of the layout
// needs a new media type: a side that does not know it falls back to JSON.
const (
	packedFlows = "application/x-fwd-flows-1"
	frameMark   = 0
	frameHeader = 5
	maxFrame    = 16 << 20
)

var errBadFrame = errors.New("a frame of flows is malformed")

func flowsEncoding(r *http.Request) encoding[Flow] {
	if r.Header.Get("Accept") == packedFlows {
		return encoding[Flow]{packedFlows, packFlows}
	}
	return encoding[Flow]{jsonLines, appendFlowsLine}
}

func packFlows(b []byte, batch Batch[Flow]) ([]byte, error) {
	start := len(b)
	b = append(b, frameMark, 0, 0, 0, 0)
	for i := range batch.Items {
		f := &batch.Items[i]
		b = packText(packText(packText(packText(b, f.Protocol), f.Service), f.Pool), f.State)
		b = packEndpoint(packEndpoint(packEndpoint(packEndpoint(b, f.Client), f.VIP), f.Backend), f.SNAT)
		if b = append(binary.BigEndian.AppendUint64(b, math.Float64bits(f.ExpiresSeconds)), 0); f.Copy {
			b[len(b)-1] = 1
		}
	}
	binary.BigEndian.PutUint32(b[start+1:], uint32(len(b)-start-frameHeader))
	return b, nil
}

func packText(b []byte, text string) []byte {
	return append(binary.BigEndian.AppendUint16(b, uint16(len(text))), text...)
}

func packEndpoint(b []byte, end netip.AddrPort) []byte {
	addr := end.Addr().As16()
	size := end.Addr().BitLen() / 8
	return binary.BigEndian.AppendUint16(append(append(b, byte(size)), addr[len(addr)-size:]...), end.Port())
}

// unpacker reads frames and lines. A batch is valid until the next is read.
type unpacker struct {
	frame, rest []byte
	malformed   bool
	flows       []Flow
}

func (u *unpacker) read(in *bufio.Reader) (Batch[Flow], error) {
	header, err := in.Peek(frameHeader)
	if err != nil || header[0] != frameMark {
		return readLine[Flow](in)
	}
	size := frameHeader + int(binary.BigEndian.Uint32(header[1:]))
	if size > maxFrame {
		return Batch[Flow]{}, errBadFrame
	}
	u.frame = slices.Grow(u.frame[:0], size)[:size]
	if _, err := io.ReadFull(in, u.frame); err != nil {
		return Batch[Flow]{}, err
	}
	var f Flow
	for u.rest, u.flows = u.frame[frameHeader:], u.flows[:0]; len(u.rest) > 0; u.flows = append(u.flows, f) {
		f.Protocol, f.Service, f.Pool, f.State = u.text(f.Protocol), u.text(f.Service), u.text(f.Pool), u.text(f.State)
		f.Client, f.VIP, f.Backend, f.SNAT = u.endpoint(), u.endpoint(), u.endpoint(), u.endpoint()
		f.ExpiresSeconds, f.Copy = math.Float64frombits(binary.BigEndian.Uint64(u.take(8))), u.take(1)[0] != 0
	}
	if u.malformed {
		return Batch[Flow]{}, errBadFrame
	}
	return Batch[Flow]{Items: u.flows}, nil
}

// take returns zeros beyond the end of the frame.
func (u *unpacker) take(n int) (taken []byte) {
	if n > len(u.rest) {
		u.rest, u.malformed = nil, true
		return make([]byte, n)
	}
	taken, u.rest = u.rest[:n], u.rest[n:]
	return taken
}

// text allocates only if the text is not the likely one.
func (u *unpacker) text(likely string) string {
	if text := u.take(int(binary.BigEndian.Uint16(u.take(2)))); string(text) != likely {
		return string(text)
	}
	return likely
}

func (u *unpacker) endpoint() netip.AddrPort {
	addr, _ := netip.AddrFromSlice(u.take(int(u.take(1)[0]))) // no bytes are no address
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(u.take(2)))
}
