package control

import (
	"context"
	"encoding/json"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/printable"
)

const (
	savedVerdictVersion = 1
	saveInterval        = time.Second
	// vrrpPatience stands for bgp.graceful_restart on a node without bgp. By then keepalived has
	// given the VIP away.
	vrrpPatience = 3 * time.Second
	// unroutedAfter is how long all BGP sessions may be down before the node tells its peers that
	// it draws no traffic. It outlasts the setting up of one.
	unroutedAfter = 15 * time.Second
)

// savedVerdict tells the next process what traffic this one has been attracting. It is a stored
// format.
type savedVerdict struct {
	Version int       `json:"version"`
	At      time.Time `json:"at"`
	// KeptSeconds is for how long that traffic goes on coming after a crash.
	KeptSeconds float64      `json:"kept_seconds"`
	Ready       bool         `json:"ready"`
	Served      []netip.Addr `json:"served"`
	Peers       []string     `json:"peers"` // those that report
}

func savedVerdictPath(cfg *config.Config) string {
	return flowstore.BesideSocket(cfg.Admin.Socket, "verdict.json")
}

// inheritVerdict spares a process the waits of a start if traffic is coming here anyway. To wait
// would be to withdraw it.
func (b *balancer) inheritVerdict(cfg *config.Config) {
	var saved savedVerdict
	data, _ := os.ReadFile(savedVerdictPath(cfg)) // a clean stop leaves none, nor does the first release
	if err := json.Unmarshal(data, &saved); err != nil || saved.Version != savedVerdictVersion {
		return
	}
	age := time.Since(saved.At).Abs() - saveInterval
	if max(age, 0).Seconds() < saved.KeptSeconds || b.ownership.Upgraded() && age < saveInterval {
		b.Verdict.Inherit(saved.Ready, saved.Served)
		b.BGP.Inherit()
		b.formerPeers, b.resumed = saved.Peers, saved.Ready
	}
}

// startSavingVerdict saves each new verdict, and the latest once in every saveInterval. The pools'
// findings go with it, since a backend that fails changes the verdict.
func (b *balancer) startSavingVerdict(cfg *config.Config) {
	path, findings := savedVerdictPath(cfg), newFindingsFiles(cfg)
	ctx, stop := context.WithCancel(context.Background())
	var saving sync.WaitGroup
	saving.Go(func() {
		_ = os.Remove(findings.stopped) // from now on it would be out of date
		for routedAt, again := time.Now(), true; again; again = concurrent.Sleep(ctx, saveInterval, b.judged) {
			saved, routed := b.describeVerdict()
			if routed {
				routedAt = time.Now()
			}
			b.unrouted.Store(time.Since(routedAt) > unroutedAfter)
			data, _ := json.Marshal(saved)                  // plain data
			_ = replaceUnsynced(path, printable.JSON(data)) // the next process then starts as if it were the first
			findings.update(b.Pools.Findings())
		}
		if !b.ownership.Passive() {
			_ = os.Remove(path)
			findings.close(b.Pools.Findings())
		}
	})
	b.onStop(func() { stop(); saving.Wait() })
}

// replaceUnsynced is for a file that need not outlast the host. If it fails, no file is left.
func replaceUnsynced(path string, data []byte) error {
	if err := os.WriteFile(path+".next", data, 0o600); err != nil {
		_, _ = os.Remove(path), os.Remove(path+".next")
		return err
	}
	return os.Rename(path+".next", path)
}

func (b *balancer) describeVerdict() (saved savedVerdict, routed bool) {
	cfg, v := b.Verdict.Latest()
	saved = savedVerdict{Version: savedVerdictVersion, At: time.Now(), KeptSeconds: vrrpPatience.Seconds(), Ready: v.Node.Ready}
	saved.Served = slices.DeleteFunc(slices.Clone(v.Served), func(addr netip.Addr) bool {
		_, withheld := slices.BinarySearchFunc(v.Withheld, addr, netip.Addr.Compare)
		return withheld
	})
	if status := b.Fleet.Status(); status != nil {
		for _, peer := range slices.DeleteFunc(status.Peers, func(p admin.Peer) bool { return p.State != admin.PeerAlive }) {
			saved.Peers = append(saved.Peers, peer.Address)
		}
	}
	bgp := b.BGP.Status()
	if bgp == nil || cfg.BGP == nil {
		return saved, true
	}
	routed = slices.ContainsFunc(bgp.Sessions, admin.BGPSession.Established)
	saved.KeptSeconds = cfg.BGP.RestartTime.Seconds()
	if routed && !slices.ContainsFunc(bgp.Sessions, func(s admin.BGPSession) bool { return s.Graceful }) {
		saved.KeptSeconds = 0
	}
	return saved, routed
}

// bid is what the node tells a peer that it refuses.
func (b *balancer) bid() (own fleet.Bid, judged bool) {
	v := b.Verdict.Current()
	if v != nil && !b.unrouted.Load() {
		own = fleet.Bid{Attracts: v.Node.Ready, Able: v.Able()}
	}
	return own, v != nil
}
