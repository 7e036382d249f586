package verdict

import (
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/pool"
	"example.com/fwd/internal/worker/workerio"
)

// restPerBackend spaces the readings of many backends, so that they take little of the loop's time.
const restPerBackend = 100 * time.Microsecond

// BackendProblems says, by pool and address, why a backend's clients get nothing.
type BackendProblems map[string]map[string]string

// backendWitness blames a backend only while its peers complete most of their handshakes. In a SYN
// flood, or when the fault is not the backend's, they do not.
type backendWitness struct {
	problems BackendProblems
	nextAt   time.Time
	readings []backendReading            // by member ID
	growth   map[string]workerio.Traffic // by pool: the sum of what its backends' readings have grown by
}

type backendReading struct {
	of *balance.Load // which tells a member from an earlier one with its ID
	workerio.Traffic
	streak *streak[backendTally] // nil while it does well
}

type backendTally struct{ own, pool workerio.Traffic }

// read takes a TCP service of each pool to look at.
func (w *backendWitness) read(packets l4.Tallies, services map[string]*config.Service, now time.Time) BackendProblems {
	if len(services) == 0 {
		w.problems = nil
	}
	if len(services) == 0 || now.Before(w.nextAt) {
		return w.problems
	}
	if w.growth == nil {
		w.growth = map[string]workerio.Traffic{}
	}
	names, before := map[string]bool{}, map[string]workerio.Traffic{}
	w.problems, w.nextAt = BackendProblems{}, now
	for name := range services {
		names[name], before[name] = true, w.growth[name]
	}
	var doubtful []*pool.Member
	for m, t := range packets.Backends(names) {
		w.nextAt = w.nextAt.Add(restPerBackend)
		w.readings = append(w.readings, make([]backendReading, max(int(m.ID)+1-len(w.readings), 0))...)
		r, service := &w.readings[m.ID], services[m.Pool]
		if r.of != m.Load {
			*r = backendReading{of: m.Load}
		}
		tried, served := r.Attempts[workerio.SYN], reached(r.Traffic, service)
		if reached(t, service) != served {
			r.streak = nil
		} else if r.streak == nil && t.Attempts[workerio.SYN] > tried {
			r.streak = &streak[backendTally]{tried: tried, served: served, latest: backendTally{r.Traffic, before[m.Pool]}}
		}
		if r.streak != nil {
			doubtful = append(doubtful, m)
		}
		w.growth[m.Pool], r.Traffic = w.growth[m.Pool].Plus(t.Minus(r.Traffic)), t
	}
	for _, m := range doubtful {
		w.judge(m, services[m.Pool], now)
	}
	return w.problems
}

func (w *backendWitness) judge(m *pool.Member, service *config.Service, now time.Time) {
	r := &w.readings[m.ID]
	failing := r.streak.update(r.Attempts[workerio.SYN], reached(r.Traffic, service), backendTally{r.Traffic, w.growth[m.Pool]}, now)
	own := r.Minus(r.streak.before.own)
	peers := w.growth[m.Pool].Minus(r.streak.before.pool).Minus(own)
	if served := reached(peers, service); failing && served > 0 && 2*served >= peers.Attempts[workerio.SYN] {
		if w.problems[m.Pool] == nil {
			w.problems[m.Pool] = map[string]string{}
		}
		w.problems[m.Pool][m.Address] = "no handshake completes: " + likelyCause(service.Mode, own)
	}
}
