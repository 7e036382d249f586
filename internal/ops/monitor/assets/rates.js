const trafficOf = (item) => ({
  flows: item.flows_total,
  packetsIn: item.packets_in,
  packetsOut: item.packets_out,
  bitsIn: 8 * item.bytes_in,
  bitsOut: 8 * item.bytes_out,
  requests: item.http?.requests ?? 0,
  errors: item.http?.responses?.["5xx"] ?? 0,
});

// Rates computes rates per second from the counters of successive statuses.
export class Rates {
  #counters = new Map();
  #process;
  #at;

  // add gives each service, backend and worker a `rate`, and the status `dropRates`.
  // It reports false, and the rates are NaN, for the first status of a process.
  add(status) {
    const process = `${status.pid} ${status.started_at}`;
    const at = Date.parse(status.at);
    const seconds = process === this.#process && at > this.#at ? (at - this.#at) / 1000 : NaN;
    const counters = new Map();
    const rate = (key, now) => {
      const before = this.#counters.get(key) ?? {};
      counters.set(key, now);
      // A counter that has gone down was reset, so all of its value is new.
      return Object.fromEntries(Object.entries(now).map(([name, n]) => [name, (n >= before[name] ? n - before[name] : n) / seconds]));
    };
    for (const service of status.services) service.rate = rate(`service ${service.name}`, trafficOf(service));
    for (const pool of status.pools) {
      for (const backend of pool.backends) backend.rate = rate(`backend ${pool.name} ${backend.address}`, trafficOf(backend));
    }
    status.workers.forEach((worker, i) => (worker.rate = rate(`worker ${i}`, { received: worker.received_frames, sent: worker.sent_frames })));
    status.dropRates = rate("drops", status.drops);
    [this.#counters, this.#process, this.#at] = [counters, process, at];
    return !Number.isNaN(seconds);
  }
}
