// Chooses the services, routes and backends to list, and puts the worst first.

export const isDown = (backend) => backend.state === "down" || backend.state === "ejected";

export const failingFamilies = (service) => (service.families ?? []).filter(({ state }) => state === "failing");

export const poolsOf = (service) => [...new Set([service.pool, ...(service.proxy?.routes ?? []).flatMap((route) => (route.pools ?? []).map(({ name }) => name))])].filter(Boolean);

// faultOf says how a backend has lately failed clients, whatever its checks say.
const faultOf = ({ problem, http }) => problem ?? (http?.failing ? `requests fail, the last with: ${http.last_failure.reason}` : "");

// rank returns the position of the first condition that holds, counted from the end, or 0.
const rank = (...conditions) => conditions.toReversed().lastIndexOf(true) + 1;

const backendSeverity = (b) => rank(isDown(b), Boolean(b.fault), Boolean(b.held) || b.state.startsWith("drain"), b.recent.errors > 0);

const serviceSeverity = (s) => rank(s.state === "failing", failingFamilies(s).length > 0, s.state === "degraded", s.recent.errors > 0, s.recent.refused > 0, s.recent.hidden > 0);

function poolSeverity(pool) {
  const worst = pool.backends.reduce((severity, b) => Math.max(severity, b.severity), 0);
  return worst + 10 * rank(!pool.backends.some((b) => b.effective_weight > 0 && !b.fault), pool.panic || Boolean(pool.unresolved));
}

const worstFirst = (a, b) => b.severity - a.severity;

// select keeps what has all the words of the filter. A service brings its pools and routes, and a backend its services.
export function select(status, filter, onlyTrouble) {
  const words = filter.toLowerCase().split(/\s+/).filter(Boolean);
  const lacking = (wanted, ...texts) => wanted.filter((word) => !texts.some((text) => text?.toLowerCase().includes(word)));
  const wanted = ({ severity }) => !onlyTrouble || severity > 0;

  // For each pool, the different sets of words that one of its services leaves to be found.
  const leftByServices = new Map(status.pools.map(({ name }) => [name, new Map([[words.join(" "), words]])]));
  const routes = [];
  for (const s of status.services) {
    s.severity = serviceSeverity(s);
    const left = lacking(words, s.name, ...(s.listen ?? []));
    for (const pool of poolsOf(s)) leftByServices.get(pool)?.set(left.join(" "), left);
    for (const route of s.proxy?.routes ?? []) {
      const pools = (route.pools ?? []).map(({ name }) => name);
      if (lacking(left, route.name, route.match, ...pools).length === 0) routes.push({ ...route, service: s, severity: rank(route.recent.errors > 0) });
    }
  }

  const foundByBackend = new Set();
  const pools = status.pools.map((pool) => {
    const choices = [...leftByServices.get(pool.name).values()].map((left) => lacking(left, pool.name));
    const matching = pool.backends.filter((b) => {
      b.fault = faultOf(b);
      b.severity = backendSeverity(b);
      if (lacking(words, pool.name, b.name, b.address, b.state).length === 0) foundByBackend.add(pool.name);
      return wanted(b) && choices.some((left) => lacking(left, b.name, b.address, b.state).length === 0);
    });
    const named = choices.some((left) => left.length === 0);
    return { pool, named, matching: matching.sort(worstFirst), severity: poolSeverity(pool) };
  });

  const matches = (s) => lacking(words, s.name, s.mode, s.state, ...(s.listen ?? []), ...poolsOf(s)).length === 0 || poolsOf(s).some((pool) => foundByBackend.has(pool));
  return {
    services: status.services.filter((s) => wanted(s) && matches(s)).sort(worstFirst),
    routes: routes.filter(wanted).sort(worstFirst),
    pools: pools.filter((entry) => entry.matching.length > 0 || (entry.named && wanted(entry))).sort(worstFirst),
  };
}
