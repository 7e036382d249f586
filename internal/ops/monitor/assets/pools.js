import { byId, duration, element, formatSI, heading, numberColumn, percent, stateLabel, sum, table, troubleColumn, update } from "./dom.js";
import { paginate } from "./pager.js";
import { isDown } from "./select.js";

// A backend that passes its checks and yet fails clients is shown as failing.
const states = ["up", "standby", "drained", "draining", "failing", "ejected", "down"];
const shownState = (backend) => (backend.state === "up" && backend.fault ? "failing" : backend.state);
const stateText = (state) => (state === "failing" ? "up, failing" : state);

const [backendsPerPage, poolsPerPage] = [15, 10];

// A health check does not explain an ejection, a drain or a hold, so those show the last transition's reason too.
function reason(b) {
  const check = b.last_check;
  const unexplained = b.state === "ejected" || b.drain_reason || b.held || (b.state === "down" && check?.ok !== false);
  const change = unexplained && b.transitions?.at(-1)?.reason;
  const checked = check ? `${check.reason} (${(1000 * check.duration_seconds).toFixed(1)}\u00a0ms)` : !change && "unchecked";
  return [
    !isDown(b) && b.fault, b.overruled !== change && b.overruled, b.held && "waits for fwd enable", b.edited && `by command: ${b.edited}`,
    change, checked, !b.fault && b.recent.errors > 0 && b.http?.last_failure && `last failure: ${b.http.last_failure.reason}`, b.priority && `priority ${b.priority}`,
  ].filter(Boolean).join("; ");
}

// In slow start a backend has only a part of its weight.
const weight = (b) => (b.effective_weight > 0 && b.effective_weight < b.weight ? `${formatSI(b.effective_weight)} of ${b.weight}` : String(b.weight));

const columns = (pool) => [
  { title: "Backend", text: (b) => (b.name === b.address ? b.name : `${b.name} (${b.address})`) },
  { title: "State", text: (b) => stateLabel(shownState(b), stateText(shownState(b))) },
  { title: "Reason", kind: "prose", text: reason, colour: (b) => (isDown(b) || b.fault || b.last_check?.ok === false ? "bad" : "soft") },
  troubleColumn("Errors", "errors", "bad"),
  ...(pool.http ? [troubleColumn("Hidden", "hidden", "warn")] : []),
  { title: "Downtime", kind: "number", text: (b) => duration(1000 * b.downtime_seconds) },
  { title: "Weight", kind: "number", text: weight },
  { title: "Share", kind: "number", text: (b) => percent(b.share ?? 0) },
  numberColumn("Open", (b) => b.open_flows),
  ...(pool.http ? [numberColumn("Req/s", (b) => b.rate.requests)] : []),
  ...(pool.http && pool.backends.every((b) => Number.isNaN(b.total.packetsIn)) ? [] : [
    numberColumn("New/s", (b) => b.rate.flows),
    numberColumn("Pkt/s", (b) => sum([b.rate.packetsIn, b.rate.packetsOut])),
  ]),
  numberColumn("Bits/s", (b) => b.rate.bitsIn + b.rate.bitsOut),
];

function drawPool({ pool, matching }) {
  const stateCounts = states.map((state) => [state, pool.backends.filter((b) => shownState(b) === state).length]).filter(([, n]) => n > 0);
  const segments = stateCounts.map(([state, n]) => {
    const segment = element("span", state);
    segment.style.flexGrow = n;
    return segment;
  });
  const problems = Object.entries(pool.unresolved ?? {}).map(([name, why]) => `cannot resolve ${name}: ${why}`);
  if (pool.panic) problems.unshift("in panic, so health is ignored");
  const [shown, pager] = paginate(`pool ${pool.name}`, matching, backendsPerPage, "backend");
  return element("div", "pool",
    element("div", "title", element("h3", "", pool.name), element("span", "soft", pool.policy), ...problems.map((text) => element("span", "bad", text)),
      ...stateCounts.map(([state, n]) => stateLabel(state, `${n.toLocaleString("en")} ${stateText(state)}`)), pager),
    element("div", "bar", ...segments),
    table(columns(pool), shown, pool.backends.length > 0 ? "No backend matches." : "This pool has no backend."));
}

export function drawPools(pools) {
  const [shown, pager] = paginate("pools", pools, poolsPerPage, "pool");
  update(byId("pools"), heading("Pools", pager), ...(shown.length > 0 ? shown.map(drawPool) : [element("p", "empty", "No backend matches.")]));
}
