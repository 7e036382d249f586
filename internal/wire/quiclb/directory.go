package quiclb

import (
	"bytes"
	"cmp"
	"slices"
)

// Server ties a server ID to the caller's number for a backend.
type Server struct {
	ID      ServerID
	Backend uint32
}

// Directory finds backends by server ID. Several may share one.
type Directory struct {
	servers []Server
}

// NewDirectory sorts and keeps the slice.
func NewDirectory(servers []Server) Directory {
	slices.SortStableFunc(servers, func(a, b Server) int { return compare(a, b.ID) })
	return Directory{servers}
}

func compare(s Server, id ServerID) int {
	return cmp.Or(bytes.Compare(s.ID.octets[:], id.octets[:]), int(s.ID.length)-int(id.length))
}

// Find returns the servers that have the ID, in the order they were given.
func (d Directory) Find(id ServerID) []Server {
	first, _ := slices.BinarySearchFunc(d.servers, id, compare)
	end := first
	for end < len(d.servers) && d.servers[end].ID == id {
		end++
	}
	return d.servers[first:end]
}
