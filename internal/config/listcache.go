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
	unfit  acl.Unfit
}

// listFile is what a file gave. list is nil if it has an error.
type listFile struct {
	list  *acl.List
	unfit acl.Unfit
}

var listsInUse = listCache{byPath: map[string]cachedList{}}

func (c *listCache) find(path string, digest [sha256.Size]byte) listFile {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.byPath[path]; known.digest == digest {
		return listFile{known.list.Value(), known.unfit}
	}
	return listFile{}
}

func (c *listCache) add(path string, digest [sha256.Size]byte, file listFile) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byPath[path] = cachedList{digest, weak.Make(file.list), file.unfit}
}
