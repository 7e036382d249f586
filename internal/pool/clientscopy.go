package pool

import (
	"encoding/binary"
	"errors"
	"math"
	"time"

	"example.com/fwd/internal/policy/balance"
)

// ClientsFormat is the version of the messages in which an upgrade passes on persistence. It covers
// the keys of package balance too. Each is about one pool, in big-endian order:
//
//	length of the name (2), name, the table's secret (8)
//	for each client: key (8), member ID (4), nanoseconds since boot when last used (8), proven (1)
const ClientsFormat = 1

const (
	clientSize        = 8 + 4 + 8 + 1
	clientsPerMessage = 4096
)

// ChangeLimit is how many of a table's changed sets of clients are copied at once.
type ChangeLimit int

const (
	// AllChanges is for a copy that holds up nothing.
	AllChanges ChangeLimit = math.MaxInt
	// FewChanges take about a millisecond. A client that is left out still keeps its backend if
	// it has an open flow.
	FewChanges ChangeLimit = 1024
)

// ClientsCopy sends the pools' persistence to a successor.
type ClientsCopy struct {
	manager *Manager
	tables  map[string]*balance.Affinity
	begun   bool
	buffer  []byte
}

// CopyClients begins a copy, or returns nil if no pool has persistence. No reload may come before its end.
func (m *Manager) CopyClients() *ClientsCopy {
	c := &ClientsCopy{manager: m, tables: map[string]*balance.Affinity{}}
	m.withLock(func(time.Time) {
		for name, p := range m.pools {
			if p.affinity != nil && !p.removed {
				c.tables[name] = p.affinity
				p.affinity.ChangeAll()
			}
		}
	})
	if len(c.tables) == 0 {
		return nil
	}
	return c
}

// Send sends what it has not sent yet, and so at first everything. It holds up neither the workers
// nor the control goroutine.
func (c *ClientsCopy) Send(limit ChangeLimit, send func(message []byte) error) error {
	for name, table := range c.tables {
		_, homes := c.manager.persistenceOf(name)
		message := append(binary.BigEndian.AppendUint16(c.buffer[:0], uint16(len(name))), name...)
		message = binary.BigEndian.AppendUint64(message, table.Secret())
		header := len(message)
		for client := range table.Changes(homes, max(int(limit)/len(c.tables), 1)) {
			message = appendClient(message, client)
			if len(message) == header+clientsPerMessage*clientSize {
				if err := send(message); err != nil {
					return err
				}
				message = message[:header]
			}
		}
		c.buffer = message
		if len(message) > header || !c.begun { // the secret must arrive before any flow
			if err := send(message); err != nil {
				return err
			}
		}
	}
	c.begun = true
	return nil
}

func appendClient(message []byte, c balance.Client) []byte {
	message = binary.BigEndian.AppendUint64(message, c.Key)
	message = binary.BigEndian.AppendUint32(message, c.Backend)
	message = binary.BigEndian.AppendUint64(message, uint64(c.UsedAt))
	if c.Proven {
		return append(message, 1)
	}
	return append(message, 0)
}

func (m *Manager) persistenceOf(name string) (table *balance.Affinity, homes balance.Homes) {
	m.withLock(func(time.Time) {
		if p := m.pools[name]; p != nil {
			p.updateHomes() // a successor may have no view yet
			table, homes = p.affinity, p.homes()
		}
	})
	return table, homes
}

var errBadClients = errors.New("the clients of persistence are malformed")

// RestoreClients takes a message of a predecessor's ClientsCopy. Call it after the first Commit, and
// before any traffic.
func (m *Manager) RestoreClients(message []byte) error {
	if len(message) < 2 {
		return errBadClients
	}
	header := 2 + int(binary.BigEndian.Uint16(message)) + 8
	if len(message) < header || (len(message)-header)%clientSize != 0 {
		return errBadClients
	}
	table, homes := m.persistenceOf(string(message[2 : header-8]))
	if table == nil {
		return nil // this process's file has no persistence there
	}
	table.SetSecret(binary.BigEndian.Uint64(message[header-8:]))
	now := balance.Now()
	for data := message[header:]; len(data) > 0; data = data[clientSize:] {
		c := balance.Client{
			Key: binary.BigEndian.Uint64(data), Backend: binary.BigEndian.Uint32(data[8:]),
			UsedAt: time.Duration(binary.BigEndian.Uint64(data[12:])), Proven: data[20] != 0,
		}
		homes[c.Backend].Adopt(c, now)
	}
	return nil
}
