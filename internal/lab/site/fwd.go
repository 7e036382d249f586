package site

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/goccy/go-yaml"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	startTimeout   = 30 * time.Second
	commandTimeout = time.Minute
)

// Fwd is one instance of the balancer, with a folder of its own.
type Fwd struct {
	// Process is the latest `fwd run`. It is nil before Start.
	*lab.Process
	Binary     string
	ConfigFile string
	Socket     string
	// Wrapper is a command that execs `fwd run`, such as setpriv and its options.
	Wrapper []string

	host *lab.Host
}

// NewFwd prepares an instance on a host. Its folder goes when the lab closes.
func NewFwd(l *lab.Lab, host *lab.Host, binary string) (*Fwd, error) {
	dir, err := l.TempDir()
	if err != nil {
		return nil, err
	}
	return &Fwd{Binary: binary, ConfigFile: filepath.Join(dir, "fwd.yaml"), Socket: filepath.Join(dir, "fwd.sock"), host: host}, nil
}

// StateDir is the instance's state_dir.
func (f *Fwd) StateDir() string { return filepath.Join(filepath.Dir(f.Socket), "state") }

// Render returns a configuration as a file, with the instance's own paths.
func (f *Fwd) Render(config Config) ([]byte, error) {
	text, err := yaml.MarshalWithOptions(struct {
		Admin    Keys   `yaml:"admin"`
		StateDir string `yaml:"state_dir"`
		Config   `yaml:",inline"`
	}{Keys{"socket": f.Socket}, f.StateDir(), config}, yaml.IndentSequence(true))
	if err != nil || len(config.Extra) == 0 {
		return text, err
	}
	extra, err := yaml.MarshalWithOptions(config.Extra, yaml.IndentSequence(true))
	return append(text, extra...), err
}

// WriteConfig replaces the configuration file atomically.
func (f *Fwd) WriteConfig(config Config) error {
	text, err := f.Render(config)
	if err != nil {
		return err
	}
	return f.WriteFile(text)
}

// WriteFile is WriteConfig for any bytes.
func (f *Fwd) WriteFile(text []byte) error {
	next := f.ConfigFile + ".next"
	if err := os.WriteFile(next, text, 0o600); err != nil {
		return err
	}
	return os.Rename(next, f.ConfigFile)
}

// Launch starts `fwd run` on the file, without waiting for it.
func (f *Fwd) Launch() (err error) {
	words := slices.Concat(f.Wrapper, []string{f.Binary, "run", "-c", f.ConfigFile})
	f.Process, err = f.host.StartDaemon(exec.Command(words[0], words[1:]...))
	return err
}

// Start launches the instance and waits until it answers.
func (f *Fwd) Start(ctx context.Context) error {
	if err := f.Launch(); err != nil {
		return err
	}
	ctx, cancel := f.WhileRunning(ctx)
	defer cancel()
	err := lab.Await(ctx, startTimeout, func() error {
		_, err := f.Status(ctx)
		return err
	})
	if err != nil {
		return fmt.Errorf("start the balancer: %w", err)
	}
	return nil
}

// StartWith writes a configuration, and starts the instance on it.
func (f *Fwd) StartWith(ctx context.Context, config Config) error {
	if err := f.WriteConfig(config); err != nil {
		return err
	}
	return f.Start(ctx)
}

// WhileRunning returns a context that also ends when the process does.
func (f *Fwd) WhileRunning(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	exited := f.Done()
	go func() {
		select {
		case <-exited:
			cancel(errors.New("fwd run exited"))
		case <-ctx.Done():
		}
	}()
	return ctx, func() { cancel(nil) }
}

// Command runs a command such as "drain" against the instance and returns its
// standard output. An error wraps *exec.ExitError and quotes standard error.
func (f *Fwd) Command(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var stdout strings.Builder
	cmd := exec.CommandContext(ctx, f.Binary, args...)
	cmd.Env, cmd.Stdout = append(os.Environ(), "FWD_SOCKET="+f.Socket), &stdout
	stderr, err := f.host.Run(cmd)
	if err != nil {
		err = fmt.Errorf("fwd %s: %w: %s", strings.Join(args, " "), err, strings.TrimSpace(stderr))
	}
	return stdout.String(), err
}

// Reload writes a configuration and applies it with `fwd reload`.
func (f *Fwd) Reload(ctx context.Context, config Config) error {
	if err := f.WriteConfig(config); err != nil {
		return err
	}
	_, err := f.Command(ctx, "reload")
	return err
}

// Upgrade runs `fwd upgrade`, and makes Process the new one.
func (f *Fwd) Upgrade(ctx context.Context, args ...string) (string, error) {
	output, err := f.Command(ctx, append([]string{"upgrade"}, args...)...)
	if err == nil {
		err = f.AwaitSuccessor(ctx)
	}
	return output, err
}

// AwaitSuccessor waits until the process has handed over and exited, and makes
// Process the one that answers now.
func (f *Fwd) AwaitSuccessor(ctx context.Context) error {
	if exited := concurrent.Await(f.Done(), commandTimeout); !exited {
		return errors.New("the old fwd has not exited")
	}
	status, err := f.Status(ctx)
	if err != nil {
		return err
	}
	exit := f.Wait()
	f.Process, err = f.Successor(status.PID)
	return errors.Join(exit, err)
}

// Status asks the socket, which is much cheaper than running `fwd status`.
func (f *Fwd) Status(ctx context.Context) (admin.Status, error) {
	return admin.Client{Socket: f.Socket}.Status(ctx)
}

// FindBackend returns the status of a backend, by its name in the configuration.
func FindBackend(status admin.Status, pool, name string) (admin.Backend, error) {
	for _, p := range status.Pools {
		for _, b := range p.Backends {
			if p.Name == pool && b.Name == name {
				return b, nil
			}
		}
	}
	return admin.Backend{}, fmt.Errorf("the status has no backend %s in pool %s", name, pool)
}

// AwaitState waits until a backend of the standard pool is in a state.
func (f *Fwd) AwaitState(ctx context.Context, timeout time.Duration, name, state string) (b admin.Backend, err error) {
	err = lab.Await(ctx, timeout, func() error {
		status, err := f.Status(ctx)
		if err != nil {
			return err
		}
		b, err = FindBackend(status, Pool, name)
		if err == nil && b.State != state {
			return fmt.Errorf("backend %s is %s, not %s", name, b.State, state)
		}
		return err
	})
	return b, err
}
