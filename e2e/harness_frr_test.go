package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const frrPrograms = "/usr/lib/frr"

// startFRR is startBIRD for FRR. Each option, such as "bfd" or "password x", is
// given to every neighbour.
func (r *fleetRig) startFRR(options ...string) {
	r.t.Helper()
	var config strings.Builder
	fmt.Fprintf(&config, "router bgp %d\nbgp router-id 10.0.0.1\nno bgp ebgp-requires-policy\nno bgp default ipv4-unicast\n", site.RouterASN)
	for _, m := range r.Members {
		r.configs[m].Extra["bgp"] = r.BGPSection(r.families...)
		for _, family := range r.families {
			for _, option := range append([]string{fmt.Sprint("remote-as ", site.FleetASN), "passive"}, options...) {
				fmt.Fprintf(&config, "neighbor %s %s\n", m.Addrs[family], option)
			}
			fmt.Fprintf(&config, "address-family %s unicast\nneighbor %s activate\nexit-address-family\n", family, m.Addrs[family])
		}
	}
	r.runFRR(config.String())
}

// runFRR starts zebra, bgpd and bfdd on the router, with the text of an frr.conf.
func (r *fleetRig) runFRR(config string) {
	r.t.Helper()
	labtest.RequireProgram(r.t, "vtysh")
	r.check(r.LeaveRoutingToBGP())
	dir := r.frrDir()
	r.check(os.Mkdir(dir, 0o700))
	r.check(os.WriteFile(filepath.Join(dir, "vtysh.conf"), nil, 0o600))
	r.check(os.WriteFile(filepath.Join(dir, "frr.conf"), []byte(config), 0o600))
	// Without its flag, zebra replaces an IPv6 route by deleting it first.
	for _, command := range [][]string{{"zebra", "--v6-rr-semantics"}, {"bfdd"}, {"bgpd"}} {
		daemon := command[0]
		// FRR writes to two fixed folders, so it gets its own. It also insists on its group,
		// and would outlive a killed test if it changed to that itself.
		cmd := exec.Command("unshare", "--mount", "--propagation", "private", "sh", "-c",
			`mount -t tmpfs none /run && mkdir /run/frr && mount --bind "$0" /run/frr && mount -t tmpfs none /var/tmp && exec "$@"`, dir,
			"setpriv", "--regid", "frrvty", "--clear-groups", "--pdeathsig", "keep",
			filepath.Join(frrPrograms, daemon), "--user", "root", "--group", "frrvty", "--config_file", os.DevNull, "--vty_port", "0", "--log", "stdout", "--log-level", "info")
		cmd.Args = append(cmd.Args, command[1:]...)
		p, err := r.Router.Start(cmd)
		r.check(err)
		logOnFailure(r.t, daemon, p)
		labtest.Eventually(r.t, func() error {
			_, err := os.Stat(filepath.Join(dir, daemon+".vty"))
			return err
		})
	}
	r.runVtysh("--inputfile", filepath.Join(dir, "frr.conf"))
}

// frrDir is short enough for a socket.
func (r *fleetRig) frrDir() string {
	return filepath.Join(filepath.Dir(r.Members[0].Fwd.Socket), "frr")
}

// vtysh runs commands in one session, as in vtysh("configure", "router bgp", "neighbor ...").
func (r *fleetRig) vtysh(commands ...string) string {
	r.t.Helper()
	return r.runVtysh("--command", strings.Join(commands, "\n"))
}

func (r *fleetRig) runVtysh(args ...string) string {
	r.t.Helper()
	dir := r.frrDir()
	output, err := r.Router.Run(exec.CommandContext(r.t.Context(), "vtysh", append([]string{"--vty_socket", dir, "--config_dir", dir, "--histfile", os.DevNull}, args...)...))
	if err != nil {
		r.t.Fatalf("vtysh %q: %v\n%s", args, err, output)
	}
	return output
}
