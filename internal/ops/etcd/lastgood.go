package etcd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/atomicfile"
)

func lastGoodPath(node *config.Config) string { return filepath.Join(node.StateDir, "etcd-version") }

// saveLastGood stores v in state_dir, so that the node can start without etcd.
func saveLastGood(node *config.Config, v Version) error {
	value, err := v.encode()
	if err == nil {
		err = atomicfile.WriteFile(lastGoodPath(node), value)
	}
	if err != nil {
		return fmt.Errorf("cannot keep a copy of version %d: %w; make state_dir writable", v.Number, err)
	}
	return nil
}

func readLastGood(node *config.Config) (Version, error) {
	value, err := os.ReadFile(lastGoodPath(node))
	if err != nil {
		return Version{}, err
	}
	v := decode(value)
	if v.decodeErr == nil && v.Prefix != node.Etcd.Prefix {
		return v, fmt.Errorf("it is of the prefix %q", v.Prefix)
	}
	return v, v.decodeErr
}

// findStartVersion finds the version that a node starts with. It tries the last good copy
// first, without contacting etcd, and then the versions in etcd from the newest down. It
// stops at the first that suits the node and that accept takes.
func findStartVersion(ctx context.Context, node *config.Config, accept func(Version, *config.Config) error) error {
	try := func(v Version) error {
		cfg, err := v.For(node)
		if err != nil {
			return err
		}
		return accept(v, cfg)
	}
	v, err := readLastGood(node)
	if err == nil {
		if err = try(v); err == nil {
			return nil
		}
	}
	noCopy := fmt.Errorf("the last good copy, %s, cannot be used: %w", lastGoodPath(node), err)
	if errors.Is(err, fs.ErrNotExist) && v.Number == 0 {
		noCopy = fmt.Errorf("there is no last good copy in %s", node.StateDir)
	}
	var versions []Version
	s, err := connect(ctx, node.Etcd, func(s *store) (err error) {
		versions, err = s.versions(ctx)
		return err
	})
	if err != nil {
		return errors.Join(noCopy, err)
	}
	s.close()
	if len(versions) == 0 {
		return errors.Join(noCopy, errEmpty(node.Etcd))
	}
	var refusals []error
	for _, v := range versions {
		err := try(v)
		if err == nil {
			return nil
		}
		refusals = append(refusals, err)
	}
	return errors.Join(noCopy, fmt.Errorf("no version in etcd suits this node; the newest is refused with:\n%w", refusals[0]))
}

// Load is like config.Load, but adds the shared keys that the node would start with.
func Load(ctx context.Context, file string) (*config.Config, error) {
	cfg, err := config.Load(file)
	if err != nil || cfg.Etcd == nil {
		return cfg, err
	}
	err = findStartVersion(ctx, cfg, func(_ Version, joined *config.Config) error {
		cfg = joined
		return nil
	})
	return cfg, err
}
