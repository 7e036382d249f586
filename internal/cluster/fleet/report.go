package fleet

import (
	"context"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/pool"
)

const (
	reportFormat = 1
	reportPeriod = time.Second
	// conferPeriod is how soon a change of opinion is passed on, or heeded.
	conferPeriod = 200 * time.Millisecond
	// A peer that has not reported for this long has no say.
	silence = 5 * time.Second
	// maxDatagram leaves room for memberlist's headers within any IPv6 path.
	maxDatagram = 1100
)

// report is what one node tells another. memberlist encrypts it. It names both
// processes and has a number, so that it counts only once. It is a wire format.
type report struct {
	Format int    `json:"format"`
	From   string `json:"from"`
	Run    uint64 `json:"run"`
	ToRun  uint64 `json:"to_run"`
	Number uint64 `json:"number"`

	Config uint64       `json:"config"`
	Tables uint64       `json:"tables"`
	SNAT   []netip.Addr `json:"snat,omitempty"` // those that it holds
	Demand acl.Demand   `json:"demand,omitempty"`
	// Ballot is left out once the receiver has named its edition in Heard.
	Ballot *ballot `json:"ballot,omitempty"`
	Heard  uint64  `json:"heard"`
}

// ballot is an opinion. It never changes.
type ballot struct {
	Edition uint64       `json:"edition"`
	Opinion pool.Opinion `json:"opinion"`
}

func (p *peer) speaks(now time.Time) bool { return p.member() && now.Sub(p.heardAt) < silence }

// tell reports to one peer, so that a slow one delays no other.
func (n *Node) tell(ctx context.Context, p *peer) {
	for wait := conferPeriod; pause(ctx, wait, p.wake); wait = reportPeriod {
		n.mu.Lock()
		n.own.Number++
		r := n.own
		r.Format, r.From, r.Run, r.ToRun = reportFormat, n.name, n.self.Run, p.Run
		if heard := &p.report; heard.Run == p.Run && heard.Ballot != nil {
			r.Heard = heard.Ballot.Edition
		}
		if r.Ballot != nil && p.report.Run == p.Run && p.report.Heard == r.Ballot.Edition {
			r.Ballot = nil
		}
		n.mu.Unlock()
		data, _ := json.Marshal(r) // plain data
		send := n.list.SendBestEffort
		if len(data) > maxDatagram {
			send = n.list.SendReliable
		}
		_ = send(&p.node, data) // the next one makes up for it
	}
}

func (n *Node) hear(data []byte, now time.Time) {
	var r report
	err := json.Unmarshal(data, &r)
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[r.From]
	if err != nil || r.Format != reportFormat || p == nil || r.Run != p.Run || r.ToRun != n.self.Run || r.Run == p.report.Run && r.Number <= p.report.Number {
		n.rejected++
		return
	}
	if r.Run != p.report.Run {
		p.prompt() // it may have been too early for ours
	} else if r.Ballot == nil || p.report.Ballot != nil && r.Ballot.Edition == p.report.Ballot.Edition {
		r.Ballot = p.report.Ballot
	}
	p.report, p.heardAt = r, now
}

func (p *peer) prompt() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// confer keeps this node's report up to date, and acts on those of its peers.
func (n *Node) confer() {
	began := time.Now()
	var heeded map[string]*ballot
	for divided := began.Add(-reportPeriod); pause(n.ctx, conferPeriod, nil); {
		now, settings := time.Now(), n.settings.Load()
		var opinion pool.Opinion
		if settings.ShareHealth {
			opinion = n.Pools.Opinion()
		}
		ballots, demands, complete := n.gather(opinion, n.Pools.TableDigest(), now)
		inherited := n.Upgraded && heeded == nil && !complete && now.Sub(began) < silence
		if settings.ShareHealth && !inherited && !maps.Equal(ballots, heeded) {
			var opinions []pool.Opinion
			for name, b := range ballots {
				if name != n.name {
					opinions = append(opinions, b.Opinion)
				}
			}
			n.Pools.Heed(opinions)
			heeded = ballots
		}
		if settings.ShareRateLimits && now.Sub(divided) >= reportPeriod {
			demand := n.Limits().Divide(demands, now.Sub(divided))
			divided = now
			n.mu.Lock()
			n.own.Demand = demand
			n.mu.Unlock()
		}
		n.noteCatchUp(complete, now.Sub(began) >= settings.CatchUpTimeout)
	}
}

// gather returns the ballots that count, this node's too. They are complete if
// every member has been heard.
func (n *Node) gather(opinion pool.Opinion, tables uint64, now time.Time) (ballots map[string]*ballot, demands []acl.Demand, complete bool) {
	settings := n.settings.Load()
	n.mu.Lock()
	defer n.mu.Unlock()
	changed := n.own.Ballot == nil || !slices.Equal(n.own.Ballot.Opinion, opinion)
	if changed {
		n.own.Number++
		n.own.Ballot = &ballot{n.own.Number, opinion}
	}
	n.own.Config, n.own.Tables, n.own.SNAT = settings.Digest, tables, settings.heldSNAT
	ballots, complete = map[string]*ballot{n.name: n.own.Ballot}, n.sought
	for name, p := range n.peers {
		if changed {
			p.prompt()
		}
		if !p.speaks(now) || p.report.Config == n.own.Config {
			p.agreedAt.config = now
		}
		if !p.speaks(now) || p.report.Tables == n.own.Tables {
			p.agreedAt.tables = now
		}
		if p.speaks(now) && p.report.Ballot != nil {
			ballots[name], demands = p.report.Ballot, append(demands, p.report.Demand)
		} else if p.member() {
			complete = false
		}
	}
	return ballots, demands, complete
}

func (n *Node) noteCatchUp(heardAll, overdue bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var behind []string
	for name, p := range n.peers {
		if p.member() && (p.flows == admin.FlowsCatchingUp || p.flows == admin.FlowsBroken) {
			behind = append(behind, name)
		}
	}
	switch {
	case n.caughtUp:
		return
	case heardAll && behind == nil:
		n.Log.Info("caught up with the fleet", zap.Int("peers", len(n.peers)))
	case overdue:
		n.Log.Warn("fleet.catch_up_timeout has passed; going on without some peers' flows or reports", zap.Strings("flows_missing", behind))
	default:
		return
	}
	n.caughtUp = true
	n.CaughtUp()
}
