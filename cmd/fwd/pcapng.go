package main

import (
	"encoding/binary"
	"io"
	"math"
	"time"
)

var le = binary.LittleEndian

// Block types and option codes (draft-ietf-opsawg-pcapng).
const (
	sectionBlock   = 0x0a0d0d0a
	interfaceBlock = 1
	packetBlock    = 6

	endOfOptions  = 0
	commentOption = 1
	nameOption    = 2 // of an interface
	flagsOption   = 2 // of a packet

	byteOrderMagic    = 0x1a2b3c4d
	inbound, outbound = 1, 2
)

// linkType says what a packet begins with.
type linkType uint16

// The link types.
const (
	linkTypeEthernet linkType = 1
	linkTypeRawIP    linkType = 101
)

// pcapngInterface is where a packet was seen.
type pcapngInterface struct {
	Name string
	Type linkType
}

// pcapngPacket is one entry of a file.
type pcapngPacket struct {
	Interface pcapngInterface
	At        time.Time
	Inbound   bool
	Bytes     []byte
	Size      int // before it was cut short
	Comment   string
}

// pcapngWriter writes one file, a whole block at a time.
type pcapngWriter struct {
	out        io.Writer
	interfaces map[pcapngInterface]uint32
}

// newPcapngWriter writes the file's header.
func newPcapngWriter(out io.Writer) (*pcapngWriter, error) {
	const major, minor, unknownLength = 1, 0, math.MaxUint64
	w := &pcapngWriter{out, map[pcapngInterface]uint32{}}
	return w, w.writeBlock(sectionBlock, le.AppendUint64(uint32s(byteOrderMagic, major|minor<<16), unknownLength))
}

// writePacket adds a packet, and its interface if that is new.
func (w *pcapngWriter) writePacket(p pcapngPacket) error {
	id, known := w.interfaces[p.Interface]
	if !known {
		const noSnapLimit = 0
		id = uint32(len(w.interfaces))
		w.interfaces[p.Interface] = id
		if err := w.writeBlock(interfaceBlock, appendOption(uint32s(uint32(p.Interface.Type), noSnapLimit), nameOption, []byte(p.Interface.Name))); err != nil {
			return err
		}
	}
	micros, direction := p.At.UnixMicro(), uint32(outbound)
	if p.Inbound {
		direction = inbound
	}
	body := appendPadded(uint32s(id, uint32(micros>>32), uint32(micros), uint32(len(p.Bytes)), uint32(p.Size)), p.Bytes)
	return w.writeBlock(packetBlock, appendOption(appendOption(body, flagsOption, uint32s(direction)), commentOption, []byte(p.Comment)))
}

func (w *pcapngWriter) writeBlock(kind uint32, body []byte) error {
	body = appendOption(body, endOfOptions, nil)
	size := uint32(len(body) + 12)
	_, err := w.out.Write(le.AppendUint32(append(uint32s(kind, size), body...), size))
	return err
}

func uint32s(values ...uint32) (b []byte) {
	for _, v := range values {
		b = le.AppendUint32(b, v)
	}
	return b
}

func appendOption(b []byte, code uint16, value []byte) []byte {
	value = value[:min(len(value), math.MaxUint16)]
	return appendPadded(le.AppendUint16(le.AppendUint16(b, code), uint16(len(value))), value)
}

func appendPadded(b, value []byte) []byte {
	return append(append(b, value...), make([]byte, -len(value)&3)...)
}
