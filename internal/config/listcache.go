package config

import (
	"crypto/sha256"
	"sync"
	"weak"

	"example.com/fwd/internal/policy/acl"
)

// listCache finds a list that is still in use by its file's content. So a reload neither
// parses an unchanged list again, nor needs the memory for a second copy.
type listCache struct {
	mu     sync.Mutex // guards byPath
	byPath map[string]cachedList
}

type cachedList struct {
	digest [sha256.Size]byte
	list   weak.Pointer[acl.List]
}

var listsInUse = listCache{byPath: map[string]cachedList{}}

func (c *listCache) find(path string, digest [sha256.Size]byte) *acl.List {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.byPath[path]; known.digest == digest {
		return known.list.Value()
	}
	return nil
}

func (c *listCache) add(path string, digest [sha256.Size]byte, list *acl.List) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byPath[path] = cachedList{digest, weak.Make(list)}
}
