package fleet

import (
	"context"
	"encoding/json"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/worker/flowrecord"
)

const (
	reportFormat   = 1
	reportInterval = time.Second
	// voteInterval is how soon a changed vote is sent, or a received one applied.
	voteInterval = 200 * time.Millisecond
	// A peer that has not reported for reportTimeout loses its vote.
	reportTimeout = 5 * time.Second
	// Its findings are forgotten after lostPeerMemory, unless this node has trouble by then.
	lostPeerMemory = time.Minute
	// maxDatagram leaves room for memberlist's headers within any IPv6 path.
	maxDatagram = 1100
)

// report is what one node sends another every reportInterval. memberlist encrypts it. It
// names both processes and has a sequence number, so that it cannot be replayed. It is a
// wire format.
type report struct {
	Format int    `json:"format"`
	From   string `json:"from"`
	Run    uint64 `json:"run"`
	ToRun  uint64 `json:"to_run"`
	Number uint64 `json:"number"`

	Config uint64       `json:"config"`
	Tables uint64       `json:"tables"`
	SNAT   []netip.Addr `json:"snat,omitempty"` // the SNAT addresses that the sender holds
	Demand acl.Demand   `json:"demand,omitempty"`
	// UnmanagedSNAT are those that it uses without holding them, and which may float.
	UnmanagedSNAT []netip.Addr `json:"unmanaged_snat,omitempty"`
	// HasFlows is set if the sender has a copy of each of the receiver's flows.
	HasFlows bool `json:"has_flows,omitempty"`
	// Ballot is omitted once the receiver has acknowledged its edition in AckedEdition.
	Ballot       *ballot `json:"ballot,omitempty"`
	AckedEdition uint64  `json:"heard"`

	Summary  *admin.Summary `json:"summary,omitempty"`
	Delivery *delivery      `json:"delivery,omitempty"`
	Receipt  receipt        `json:"receipt,omitzero"`
}

func (p *peer) isReporting(now time.Time) bool {
	return p.isMember() && now.Sub(p.reportedAt) < reportTimeout
}

// reportLoop sends reports to one peer. Each peer has its own loop, so that a slow one
// delays no other.
func (n *Node) reportLoop(ctx context.Context, p *peer) {
	for wait := voteInterval; concurrent.Sleep(ctx, wait, p.wake); wait = reportInterval {
		n.mu.Lock()
		n.ownReport.Number++
		r := n.ownReport
		r.Format, r.From, r.Run, r.ToRun = reportFormat, n.name, n.self.Run, p.Run
		if last := &p.report; last.Run == p.Run && last.Ballot != nil {
			r.AckedEdition = last.Ballot.Edition
		}
		if r.Ballot != nil && p.report.Run == p.Run && p.report.AckedEdition == r.Ballot.Edition {
			r.Ballot = nil
		}
		// A refused flow comes again with the next refresh, and is then copied or refused anew.
		r.HasFlows = p.flowState == admin.FlowSyncCurrent && time.Since(p.refusedAt) > flowrecord.RefreshInterval+reportTimeout
		r.Summary = n.summaryLocked(time.Now())
		n.addOrdersLocked(&r, p)
		n.mu.Unlock()
		data, _ := json.Marshal(r) // plain data
		send := n.list.SendBestEffort
		if len(data) > maxDatagram {
			send = n.list.SendReliable
		}
		_ = send(&p.node, data) // the next one makes up for it
	}
}

func (n *Node) receiveReport(data []byte, now time.Time) {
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
		concurrent.Notify(p.wake) // a new process may have rejected our earlier reports
	} else if r.Ballot == nil || p.report.Ballot != nil && r.Ballot.Edition == p.report.Ballot.Edition {
		r.Ballot = p.report.Ballot
	}
	if r.Receipt.Through > p.confirmed().Through {
		concurrent.Notify(p.wake) // for the next batch
	}
	p.report, p.reportedAt = r, now
	concurrent.Notify(p.delivered)
}

// voteLoop keeps this node's report up to date, and acts on those of its peers.
func (n *Node) voteLoop() {
	start := time.Now()
	var applied *ballots
	for dividedAt := start.Add(-reportInterval); concurrent.Sleep(n.ctx, voteInterval, nil); {
		now, settings := time.Now(), n.settings.Load()
		own := &ballot{}
		if settings.ShareHealth {
			own = n.fillBallot(now)
		}
		all, demands, complete := n.collectBallots(own, n.Pools.TableDigest(), now)
		keepInherited := n.Upgraded && applied == nil && !complete && now.Sub(start) < reportTimeout
		if settings.ShareHealth && !keepInherited && !all.equal(applied) {
			n.applyBallots(all)
			applied = all
		}
		if settings.ShareRateLimits && now.Sub(dividedAt) >= reportInterval {
			demand := n.Policy().Divide(demands, now.Sub(dividedAt))
			dividedAt = now
			n.mu.Lock()
			n.ownReport.Demand = demand
			n.mu.Unlock()
		}
		refusal := n.refusalReason()
		n.Refused(refusal)
		if refusal == "" {
			n.checkCaughtUp(complete, now.Sub(start) >= settings.CatchUpTimeout)
		}
	}
}

// collectBallots updates this node's report, and returns everybody's ballots.
// They are complete if every member has reported.
func (n *Node) collectBallots(own *ballot, tables uint64, now time.Time) (all *ballots, demands []acl.Demand, complete bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	changed := !own.equal(n.ownReport.Ballot)
	if changed {
		n.ownReport.Number++
		own.Edition, n.ownReport.Ballot = n.ownReport.Number, own
	}
	n.ownReport.Tables = tables
	all, complete = &ballots{n.ownReport.Ballot, map[string]*ballot{}, map[string]*ballot{}}, n.triedAllPeers
	for name, p := range n.peers {
		if changed {
			concurrent.Notify(p.wake)
		}
		if !p.isReporting(now) || p.report.Config == n.ownReport.Config {
			p.agreedAt.config = now
		}
		if !p.isReporting(now) || p.report.Tables == n.ownReport.Tables {
			p.agreedAt.tables = now
		}
		// Membership is no condition: when a partition heals, old gossip declares live peers dead.
		if now.Sub(p.reportedAt) < reportTimeout && p.report.Ballot != nil {
			all.current[name], demands = p.report.Ballot, append(demands, p.report.Demand)
			continue
		}
		complete = complete && !p.isMember()
		if now.Sub(p.reportedAt) > lostPeerMemory && own.Standing != nil && len(own.Standing.Faults) == 0 {
			p.report.Ballot = nil
		}
		if b := p.report.Ballot; b != nil && (b.Standing == nil || b.Standing.Ready) {
			all.lost[name] = b
		}
	}
	return all, demands, complete
}

func (n *Node) checkCaughtUp(allReported, overdue bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var behind []string
	for name, p := range n.peers {
		if p.isMember() && (p.flowState == admin.FlowSyncCatchingUp || p.flowState == admin.FlowSyncBroken || p.Orders && !p.ordersComplete) {
			behind = append(behind, name)
		}
	}
	switch {
	case n.caughtUp:
		return
	case allReported && behind == nil:
		n.Log.Info("caught up with the fleet", zap.Int("peers", len(n.peers)))
	case overdue:
		n.Log.Warn("fleet.catch_up_timeout has passed; going on without some peers' flows, orders or reports", zap.Strings("flows_missing", behind))
	default:
		return
	}
	n.caughtUp = true
	n.CaughtUp()
}
