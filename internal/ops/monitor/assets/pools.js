import { byId, count, element, numberColumn, percent, stateLabel, table, update } from "./dom.js";

// The most severe first.
const states = ["down", "ejected", "draining", "drained", "standby", "up"];
const [backendsPerPage, poolsPerPage] = [15, 10];

const severity = (backend) => states.length - 1 - states.indexOf(backend.state);

// A health check does not explain an ejection or a drain, so those show the last transition's reason too.
function reason(backend) {
  const change = backend.transitions?.at(-1)?.reason;
  const check = backend.last_check;
  const checked = check && `${check.reason} (${(1000 * check.duration_seconds).toFixed(1)} ms)`;
  if (backend.state === "up" || (backend.state === "down" && check)) return checked ?? "unchecked";
  return [change, checked].filter(Boolean).join("; ");
}

const marks = (backend) => [backend.edited && `by command: ${backend.edited}`, backend.held && "waits for fwd enable"];

const columns = (pool) => [
  { title: "Backend", text: (b) => (b.name === b.address ? b.name : `${b.name} (${b.address})`) },
  { title: "State", text: (b) => stateLabel(b.state) },
  { title: "Share", kind: "number", text: (b) => percent(b.share ?? 0) },
  numberColumn("Open", (b) => b.open_flows),
  numberColumn("New/s", (b) => b.rate.flows),
  pool.http ? numberColumn("Requests/s", (b) => b.rate.requests) : numberColumn("Packets/s", (b) => b.rate.packetsIn + b.rate.packetsOut),
  numberColumn("Bits/s", (b) => b.rate.bitsIn + b.rate.bitsOut),
  { title: "Last check", kind: "prose", text: (b) => [...marks(b), reason(b)].filter(Boolean).join("; "), colour: (b) => (b.last_check?.ok === false ? "bad" : "soft") },
];

let latest = [];
// The current page of each pool's backends, by pool name. The key "" is the list of pools.
const pages = new Map();

function paginate(list, items, size, noun) {
  const last = Math.max(Math.ceil(items.length / size) - 1, 0);
  const page = Math.min(pages.get(list) ?? 0, last);
  const shown = items.slice(page * size, (page + 1) * size);
  const button = (text, to) => {
    const node = element("button", "", text);
    Object.assign(node.dataset, { list, page: to });
    node.disabled = to < 0 || to > last;
    return node;
  };
  const range = `${page * size + 1}–${page * size + shown.length} of ${count(items.length, noun)}`;
  return [shown, last === 0 ? [] : [element("span", "", range), button("Previous", page - 1), button("Next", page + 1)]];
}

function drawPool({ pool, matching }) {
  const stateCounts = states.map((state) => [state, pool.backends.filter((b) => b.state === state).length]).filter(([, n]) => n > 0).reverse();
  const segments = stateCounts.map(([state, n]) => {
    const segment = element("span", state);
    segment.style.flexGrow = n;
    return segment;
  });
  const [shown, pager] = paginate(pool.name, matching.sort((a, b) => severity(b) - severity(a)), backendsPerPage, "backend");
  return element("div", "pool",
    element("div", "title", element("h3", "", pool.name), element("span", "soft", pool.policy), ...stateCounts.map(([state, n]) => stateLabel(state, `${n.toLocaleString("en")} ${state}`))),
    element("div", "bar", ...segments),
    element("div", "scroll", table(columns(pool), shown, "This pool has no backend.")),
    element("p", "foot", ...pager));
}

export function drawPools(pools = latest) {
  latest = pools;
  const words = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  const onlyNotUp = byId("troubled").checked;
  const matches = (pool, b) => !(onlyNotUp && b.state === "up") && words.every((word) => `${pool.name} ${b.name} ${b.address} ${b.state}`.toLowerCase().includes(word));
  const found = pools
    .map((pool) => ({ pool, matching: pool.backends.filter((b) => matches(pool, b)), severity: pool.backends.reduce((worst, b) => Math.max(worst, severity(b)), 0) }))
    .filter(({ matching }) => matching.length > 0 || (words.length === 0 && !onlyNotUp))
    .sort((a, b) => b.severity - a.severity);
  const [shown, pager] = paginate("", found, poolsPerPage, "pool");
  update(byId("pools"), ...(shown.length > 0 ? shown.map(drawPool) : [element("p", "empty", "No backend matches.")]));
  update(byId("more-pools"), ...pager);
}

for (const id of ["filter", "troubled"]) {
  byId(id).addEventListener("input", () => {
    pages.clear();
    drawPools();
  });
}

document.addEventListener("click", ({ target }) => {
  if (!target.matches("button[data-page]")) return;
  const { list, page } = target.dataset;
  const label = target.textContent;
  pages.set(list, Number(page));
  drawPools();
  // Redrawing replaced the button, so give the keyboard focus to the new one.
  [...document.querySelectorAll("button[data-page]")].find((button) => button.dataset.list === list && button.textContent === label)?.focus();
});
