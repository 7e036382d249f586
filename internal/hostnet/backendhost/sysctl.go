package backendhost

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"

	"example.com/fwd/internal/sys/host"
)

const (
	rpFilterStrict = "1" // values of rp_filter
	rpFilterLoose  = "2"
)

// sysctl is a value under net.ipv4.conf.
type sysctl struct {
	Interface string `json:"interface"`
	Name      string `json:"name"`
	Value     string `json:"value"`
	Previous  string `json:"was,omitempty"`
}

// arpSuppression keeps the host from answering ARP for an address on loopback, and
// from using one as the sender of its own requests. NDP does neither.
func arpSuppression() []change {
	return []change{
		{Sysctl: &sysctl{Interface: "all", Name: "arp_ignore", Value: "1"}},
		{Sysctl: &sysctl{Interface: "all", Name: "arp_announce", Value: "2"}},
	}
}

// looseRPFilter accepts clients' packets on an interface that the replies do not leave
// by. The kernel uses the larger of this value and that of "all".
func looseRPFilter(name string) *sysctl {
	return &sysctl{Interface: name, Name: "rp_filter", Value: rpFilterLoose}
}

// key uses slashes, because an interface's name may contain dots.
func (s *sysctl) key() string { return path.Join("net/ipv4/conf", s.Interface, s.Name) }

func (s *sysctl) String() string { return s.key() + " = " + s.Value }

func (s *sysctl) read() (string, error) { return host.ReadValue("/proc/sys/" + s.key()) }

func (s *sysctl) write(value string) error {
	return os.WriteFile("/proc/sys/"+s.key(), []byte(value), 0)
}

// satisfied also stores the current value in Previous, for revert.
func (s *sysctl) satisfied() (bool, error) {
	now, err := s.read()
	if errors.Is(err, fs.ErrNotExist) { // the interface has gone
		return true, nil
	}
	if err != nil || now == s.Value {
		return true, err
	}
	s.Previous = now
	switch s.Name {
	case "arp_ignore":
		return slices.Contains([]string{"2", "8"}, now), nil // these values are even stricter
	case "rp_filter":
		all, err := (&sysctl{Interface: "all", Name: s.Name}).read()
		return max(all, now) != rpFilterStrict, err
	}
	return false, nil
}

func (s *sysctl) apply() error { return s.write(s.Value) }

// revert keeps a value that someone else has set in the meantime.
func (s *sysctl) revert() error {
	now, err := s.read()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil || now != s.Value:
		return err
	}
	return s.write(s.Previous)
}

func (s *sysctl) commands() (apply, revert []command) {
	return []command{{"sysctl", "-w", s.key() + "=" + s.Value}}, []command{{"sysctl", "-w", s.key() + "=" + s.Previous}}
}
