package main

import (
	"encoding/binary"
	"io"
	"math"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/printable"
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

	byteOrderMagic                  = 0x1a2b3c4d
	inbound, outbound               = 1, 2
	linkTypeEthernet, linkTypeRawIP = 1, 101
)

// pcapngWriter writes the capture file of `fwd trace -w`. gopacket's writer cannot give a
// packet a direction or a comment.
type pcapngWriter struct {
	out          io.Writer
	interfaceIDs map[pcapngInterface]uint32
}

type pcapngInterface struct {
	name     string
	linkType uint32
}

func (w *pcapngWriter) writeHeader() error {
	const major, minor, unknownLength = 1, 0, math.MaxUint64
	return w.writeBlock(sectionBlock, le.AppendUint64(uint32s(byteOrderMagic, major|minor<<16), unknownLength))
}

// writeEntry writes an entry's packets, each with the verdict as its comment.
func (w *pcapngWriter) writeEntry(entry admin.TraceEntry) error {
	verdict := formatVerdict(entry)
	if entry.Received != nil {
		if err := w.writePacket(*entry.Received, entry.At, inbound, verdict); err != nil {
			return err
		}
	}
	for _, sent := range entry.Sent {
		if err := w.writePacket(sent, entry.At, outbound, verdict); err != nil {
			return err
		}
	}
	return nil
}

// writePacket writes a packet, preceded by its interface if that is new.
func (w *pcapngWriter) writePacket(p admin.Packet, at time.Time, direction uint32, comment string) error {
	link := pcapngInterface{p.Interface, linkTypeEthernet}
	if p.MAC == "" {
		link.linkType = linkTypeRawIP
	}
	id, known := w.interfaceIDs[link]
	if !known {
		const noSnapLimit = 0
		id = uint32(len(w.interfaceIDs))
		w.interfaceIDs[link] = id
		if err := w.writeBlock(interfaceBlock, appendOption(uint32s(link.linkType, noSnapLimit), nameOption, []byte(printable.Escape(link.name)))); err != nil {
			return err
		}
	}
	micros := at.UnixMicro()
	body := appendPadded(uint32s(id, uint32(micros>>32), uint32(micros), uint32(len(p.Bytes)), uint32(p.Size)), p.Bytes)
	body = appendOption(body, flagsOption, uint32s(direction))
	return w.writeBlock(packetBlock, appendOption(body, commentOption, []byte(comment)))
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
