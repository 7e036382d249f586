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

// LinkType says what a packet begins with.
type LinkType uint16

// The link types.
const (
	Ethernet LinkType = 1
	RawIP    LinkType = 101
)

// Interface is where a packet was seen.
type Interface struct {
	Name string
	Type LinkType
}

// Packet is one entry of a file.
type Packet struct {
	Interface Interface
	At        time.Time
	Inbound   bool
	Bytes     []byte
	Size      int // before it was cut short
	Comment   string
}

// Writer writes one file, a whole block at a time.
type Writer struct {
	out        io.Writer
	interfaces map[Interface]uint32
}

// NewWriter writes the file's header.
func NewWriter(out io.Writer) (*Writer, error) {
	const major, minor, unknownLength = 1, 0, math.MaxUint64
	w := &Writer{out, map[Interface]uint32{}}
	return w, w.block(sectionBlock, le.AppendUint64(words(byteOrderMagic, major|minor<<16), unknownLength))
}

// Write adds a packet, and its interface if that is new.
func (w *Writer) Write(p Packet) error {
	id, known := w.interfaces[p.Interface]
	if !known {
		const noSnapLimit = 0
		id = uint32(len(w.interfaces))
		w.interfaces[p.Interface] = id
		if err := w.block(interfaceBlock, withOption(words(uint32(p.Interface.Type), noSnapLimit), nameOption, []byte(p.Interface.Name))); err != nil {
			return err
		}
	}
	micros, direction := p.At.UnixMicro(), uint32(outbound)
	if p.Inbound {
		direction = inbound
	}
	body := padded(words(id, uint32(micros>>32), uint32(micros), uint32(len(p.Bytes)), uint32(p.Size)), p.Bytes)
	return w.block(packetBlock, withOption(withOption(body, flagsOption, words(direction)), commentOption, []byte(p.Comment)))
}

func (w *Writer) block(kind uint32, body []byte) error {
	body = withOption(body, endOfOptions, nil)
	size := uint32(len(body) + 12)
	_, err := w.out.Write(le.AppendUint32(append(words(kind, size), body...), size))
	return err
}

func words(values ...uint32) (b []byte) {
	for _, v := range values {
		b = le.AppendUint32(b, v)
	}
	return b
}

func withOption(b []byte, code uint16, value []byte) []byte {
	value = value[:min(len(value), math.MaxUint16)]
	return padded(le.AppendUint16(le.AppendUint16(b, code), uint16(len(value))), value)
}

func padded(b, value []byte) []byte {
	return append(append(b, value...), make([]byte, -len(value)&3)...)
}
