// What has happened within this many milliseconds is recent.
export const recentSpan = 10_000;

// In the other modes the replies bypass fwd.
const seesReplies = (service) => Boolean(service.proxy) || service.mode === "nat" || service.mode === "fullnat";

// A counter that is not measured is NaN.
function trafficOf(item, { packets, replies }) {
  return {
    flows: item.flows_total,
    packetsIn: packets ? item.packets_in : NaN,
    packetsOut: packets && replies ? item.packets_out : NaN,
    bitsIn: 8 * item.bytes_in,
    bitsOut: replies ? 8 * item.bytes_out : NaN,
    requests: item.http?.requests ?? NaN,
    hidden: (item.http ?? item.tcp)?.hidden_failures ?? NaN,
  };
}

const serviceCounters = (s) => ({
  ...trafficOf(s, { packets: !s.proxy, replies: seesReplies(s) }),
  errors: s.http ? (s.http.responses["5xx"] ?? 0) : (s.handshakes?.failed ?? NaN),
  refused: s.proxy ? s.proxy.refused : s.turned_away,
});

const backendCounters = (b, packets) => ({
  ...trafficOf(b, { packets, replies: true }),
  errors: b.http || b.handshakes ? (b.http?.failures ?? 0) + (b.handshakes?.failed ?? 0) : NaN,
});

// Rates computes rates per second from the counters of successive statuses.
export class Rates {
  #samples = []; // the oldest first
  #process;

  // add gives each service, route, backend and worker its counters as `total`, as `rate`, and as their `recent` rise.
  // So it does to a service's `faults` and to the status's `dropped`. A service's `proxy` becomes its `http` or `tcp`.
  // It reports false, and only the totals are numbers, for the first status of a process.
  add(status) {
    const process = `${status.pid} ${status.started_at}`;
    const now = { at: Date.parse(status.at), counters: new Map() };
    const earlier = process === this.#process ? this.#samples.filter(({ at }) => at < now.at) : [];
    const previous = earlier.at(-1);
    const recent = earlier.filter((sample) => now.at - sample.at <= recentSpan || sample === previous);
    const measure = (key, total) => {
      now.counters.set(key, total);
      const rise = (sample, divisor) => {
        const before = sample?.counters.get(key) ?? {};
        // A counter that has gone down was reset, so all of its value is new.
        return Object.fromEntries(Object.entries(total).map(([name, n]) => [name, (n >= before[name] ? n - before[name] : n) / divisor]));
      };
      return { total, rate: rise(previous, (now.at - previous?.at) / 1000), recent: rise(recent[0], previous ? 1 : NaN) };
    };
    for (const s of status.services) {
      const key = `${s.name} ${s.mode}`;
      s.proxy = s.http ?? s.tcp;
      Object.assign(s, measure(`service ${key}`, serviceCounters(s)));
      if (s.proxy) s.faults = measure(`faults ${key}`, s.proxy.faults);
      const seen = new Map(); // routes may look alike
      for (const route of s.proxy?.routes ?? []) {
        const name = `route ${key} ${route.name} ${route.match}`;
        seen.set(name, (seen.get(name) ?? 0) + 1);
        Object.assign(route, measure(`${name} ${seen.get(name)}`, { responses: route.responses, errors: route.errors }));
      }
    }
    const packetPools = new Set(status.services.filter((s) => !s.proxy).map((s) => s.pool));
    for (const pool of status.pools) {
      for (const b of pool.backends) Object.assign(b, measure(`backend ${pool.name} ${b.address}`, backendCounters(b, packetPools.has(pool.name))));
    }
    status.workers.forEach((worker, i) => Object.assign(worker, measure(`worker ${i}`, { received: worker.received_frames, sent: worker.sent_frames })));
    status.dropped = measure("drops", status.drops);
    [this.#samples, this.#process] = [[...recent, now], process];
    return Boolean(previous);
  }
}
