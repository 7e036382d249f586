package backend

import (
	"context"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"net/http"
	"net/netip"
)

// Download is a transfer in progress. Apart from what the sockets buffer, it
// advances only when the caller reads, so a test can keep it open across a change.
type Download struct {
	Identity

	body io.ReadCloser
	hash hash.Hash
	seed uint64
	size int64
}

// StartDownload asks for the content of a seed. It ends when ctx does.
func (c Client) StartDownload(ctx context.Context, from netip.AddrPort, seed uint64, size int64) (*Download, error) {
	id, body, err := c.request(ctx, http.MethodGet, from, fmt.Sprintf("/download?seed=%d&bytes=%d", seed, size), nil)
	if err != nil {
		return nil, err
	}
	return &Download{Identity: id, body: body, hash: sha256.New(), seed: seed, size: size}, nil
}

// Advance reads n more bytes.
func (d *Download) Advance(n int64) error {
	if _, err := io.CopyN(d.hash, d.body, n); err != nil {
		return fmt.Errorf("download from %s: %w", d.Name, err)
	}
	return nil
}

// Finish reads the rest and compares the hash of the whole.
func (d *Download) Finish() error {
	defer d.body.Close()
	if _, err := io.Copy(d.hash, d.body); err != nil {
		return fmt.Errorf("download from %s: %w", d.Name, err)
	}
	return VerifyHash(fmt.Sprintf("%x", d.hash.Sum(nil)), d.seed, d.size)
}
