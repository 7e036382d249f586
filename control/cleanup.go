package control

import (
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/xdp/nic"
)

// Cleanup removes what a fwd that ran with this file left when it crashed, and
// says what that was. Drains and the flows of a clean stop stay.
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
	return l4.Cleanup(cfg)
}
