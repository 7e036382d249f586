package config

import (
	"net/netip"
	"strings"
)

// maxSocketPath is the size of sun_path, less its closing zero.
const maxSocketPath = 107

// Admin says where a running instance takes commands.
type Admin struct {
	Socket string
	Listen netip.AddrPort // invalid: no TCP listener
}

var adminKeys = keyList{
	{Name: "socket", Type: textType, Default: DefaultSocket, Help: "The socket for commands.",
		Restart: func(c *Config) any { return c.Admin.Socket }},
	{Name: "listen", Type: textType, Help: "ADDRESS:PORT for the read-only dashboard, metrics and probes.",
		Restart: func(c *Config) any { return c.Admin.Listen }},
}

func (d *decoder) admin(f field) Admin {
	keys := f.section()
	socket := keys.get("socket")
	path := d.path(socket)
	if len(path) > maxSocketPath {
		d.addf(socket.line, "socket path %s has %d bytes; Linux allows %d, so choose a shorter one", quote(path), len(path), maxSocketPath)
	}
	return Admin{Socket: path, Listen: keys.get("listen").adminListen()}
}

// adminListen differs from a service's address: loopback and wildcards are its usual values.
func (f field) adminListen() netip.AddrPort {
	const form = "ADDRESS:PORT, such as 127.0.0.1:9470"
	text, ok := f.scalar(form)
	if !ok {
		return netip.AddrPort{}
	}
	if port, found := strings.CutPrefix(text, "localhost:"); found {
		text = "127.0.0.1:" + port
	} else if strings.HasPrefix(text, ":") {
		text = "[::]" + text
	}
	listen, err := netip.ParseAddrPort(text)
	switch {
	case err != nil:
		f.invalid("is not an IP address with a port", "write "+form)
	case listen.Port() == 0:
		f.invalid("has port 0", "choose a port from 1 to 65535")
	case listen.Addr().IsMulticast():
		f.invalid("is a multicast address", "write an address of this host")
	}
	return netip.AddrPortFrom(listen.Addr().Unmap(), listen.Port())
}
