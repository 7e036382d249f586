package control

import (
	"os"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/xdp/nic"
)

// Cleanup removes the host state that a crashed fwd with this configuration file left
// behind, and lists what it removed. It keeps drains, and the flows that a clean stop
// saved.
func Cleanup(file string) (removed []string, err error) {
	cfg, err := config.Load(file)
	if err != nil {
		return nil, err
	}
	if err := nic.CheckPrivileges(); err != nil && cfg.HasDataplane() {
		return nil, err
	}
	socket, err := admin.Listen(cfg.Admin.Socket, nil)
	if err != nil {
		return nil, err
	}
	defer socket.Close(true)
	lock, err := flowstore.Lock(cfg.StateDir)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	_ = os.Remove(savedVerdictPath(cfg)) // it is of no use after a few seconds anyway
	_ = os.Remove(newFindingsFiles(cfg).live)
	return l4.Cleanup(cfg)
}
