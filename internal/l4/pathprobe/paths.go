package pathprobe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// raceInterval spaces the datagrams that compete with the clients' for a backend's ICMP errors.
const raceInterval = 10 * time.Millisecond

// Check runs a path check. It tries the paths to a member at once, and all must pass.
func (p *Prober) Check(ctx context.Context, member uint32, paths []plan.ProbePath, check *config.Health) error {
	for i := range paths {
		paths[i].MayBeIdle = paths[i].MayBeIdle && !check.RangesOpen
	}
	return tryAll(ctx, paths, check, func(ctx context.Context, path plan.ProbePath) error { return p.probe(ctx, member, path, check) })
}

// Confirm tests a member whose clients fail. A UDP path fails only on an ICMP error.
func (p *Prober) Confirm(ctx context.Context, member uint32, paths []plan.ProbePath) error {
	check := &config.Health{SilencePasses: true}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	return tryAll(ctx, paths, check, func(ctx context.Context, path plan.ProbePath) error {
		probe := p.probe
		if path.Proto == packet.UDP {
			probe = p.probeAlsoFromHost
		}
		err := probe(ctx, member, path, check)
		if errors.Is(err, health.ErrRefused) {
			cancel() // a path that is rightly silent would use up the whole timeout
		}
		return err
	})
}

// tryAll leaves out a range whose address is tested by a port that must be open.
func tryAll(ctx context.Context, paths []plan.ProbePath, check *config.Health, probe func(context.Context, plan.ProbePath) error) error {
	needed := slices.DeleteFunc(slices.Clone(paths), func(path plan.ProbePath) bool {
		return path.MayBeIdle && slices.ContainsFunc(paths, func(other plan.ProbePath) bool {
			return !silencePasses(other, check) && other.VIP.Addr() == path.VIP.Addr() && other.Mode == path.Mode
		})
	})
	if len(needed) == 0 {
		return fmt.Errorf("%w: no listener leads to the backend from an address of this host", health.ErrInconclusive)
	}
	all := func(ctx context.Context) error {
		return health.All(concurrent.Map(needed, func(path plan.ProbePath) error { return probe(ctx, path) }))
	}
	if slices.ContainsFunc(needed, func(path plan.ProbePath) bool { return !silencePasses(path, check) }) {
		return all(ctx)
	}
	// Errors about a next hop, or about a tunnel's packet, go to the kernel and not to the workers.
	return health.UnlessHostIsGone(ctx, needed[0].Backend, all)
}

func silencePasses(path plan.ProbePath, check *config.Health) bool {
	return path.MayBeIdle || path.Proto == packet.UDP && check.SilencePasses
}

func (p *Prober) probe(ctx context.Context, member uint32, path plan.ProbePath, check *config.Health) error {
	hostAnswers := func() bool { return false }
	if path.MayBeIdle && path.Proto == packet.TCP && !path.Mode.IsNAT() {
		var stop func()
		hostAnswers, stop = askOwnAddress(ctx, path)
		defer stop()
	}
	got, err := p.exchange(ctx, member, path, check.Send)
	switch unanswered := errors.Is(err, errNoAnswer); {
	case unanswered && hostAnswers():
		return health.Refusal("no answer for %s by the forwarding path, though that port answers on the backend's own address", path.VIP)
	case unanswered && silencePasses(path, check), got.icmp != "" && path.MayBeIdle:
		return health.ErrQuiet
	case unanswered && path.Proto == packet.UDP && !path.Mode.IsNAT():
		return fmt.Errorf("no answer for %s by the forwarding path, or only from another address than the VIP", path.VIP)
	case unanswered:
		return fmt.Errorf("no answer for %s by the forwarding path", path.VIP)
	case err != nil:
		return err
	case got.refused && path.MayBeIdle:
		return nil
	case got.icmp != "" && check.SilencePasses:
		return health.Refusal("%s, for %s", got.icmp, path.VIP)
	case got.icmp != "":
		return fmt.Errorf("no answer for %s by the forwarding path, but an %s", path.VIP, got.icmp)
	case got.refused:
		return health.Refusal("nothing listens for %s", path.VIP)
	case path.Proto == packet.UDP && !bytes.Contains(got.payload, check.Expect):
		return health.Refusal("the reply for %s lacks the expected bytes", path.VIP)
	}
	return nil
}

// askOwnAddress tells a backend that lacks the VIP from one whose firewall drops idle ports:
// only the first answers for the same port on its own address. It begins halfway to the timeout,
// and needs two answers, since a firewall that rejects may be allowed one by its rate limit.
func askOwnAddress(ctx context.Context, path plan.ProbePath) (answered func() bool, stop func()) {
	ctx, stop = context.WithCancel(ctx)
	deadline, _ := ctx.Deadline()
	result := make(chan bool, 1)
	go func() {
		connect := health.Connect(netip.AddrPortFrom(path.Backend, path.VIP.Port()))
		answers := func() bool {
			err := connect(ctx)
			return err == nil || errors.Is(err, health.ErrRefused)
		}
		first := concurrent.Sleep(ctx, time.Until(deadline)/2, nil) && answers()
		result <- first && answers()
	}()
	return func() bool { return <-result }, stop
}

// probeAlsoFromHost gets round a backend's limit of one ICMP error a second for each address.
// In fullnat the clients' datagrams come from the probe's address, and use those up.
func (p *Prober) probeAlsoFromHost(ctx context.Context, member uint32, path plan.ProbePath, check *config.Health) error {
	if path.Mode != snapshot.FullNAT {
		return p.probe(ctx, member, path, check)
	}
	interval := time.Hour // once
	if path.FromHost {
		interval = raceInterval
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	refused := make(chan bool, 1)
	go func() {
		defer cancel()
		if health.Refuses(ctx, path.ReplyFrom, interval) {
			refused <- true
			return
		}
		<-ctx.Done()
	}()
	err := p.probe(ctx, member, path, check)
	if errors.Is(err, health.ErrQuiet) && concurrent.Poll(refused) {
		return health.Refusal("nothing listens for %s", path.VIP)
	}
	return err
}
