import { byId, count, element, figure, percent, stateLabel, table, update } from "./dom.js";

// The most worrying first.
const states = ["down", "ejected", "draining", "drained", "standby", "up"];
const [backendsAPage, poolsAPage] = [15, 10];

const worry = (backend) => states.length - 1 - states.indexOf(backend.state);

// Checks do not explain an ejection or a drain.
function reason(backend) {
  const change = backend.transitions?.at(-1)?.reason;
  const check = backend.last_check;
  const checked = check && `${check.reason} (${(1000 * check.duration_seconds).toFixed(1)} ms)`;
  if (backend.state === "up" || (backend.state === "down" && check)) return checked ?? "unchecked";
  return [change, checked].filter(Boolean).join("; ");
}

const columns = (pool) => [
  { title: "Backend", text: (b) => (b.name === b.address ? b.name : `${b.name} (${b.address})`) },
  { title: "State", text: (b) => stateLabel(b.state) },
  { title: "Share", kind: "number", text: (b) => percent(b.share ?? 0) },
  figure("Open", (b) => b.open_flows),
  figure("New/s", (b) => b.rate.flows),
  pool.http ? figure("Requests/s", (b) => b.rate.requests) : figure("Packets/s", (b) => b.rate.packetsIn + b.rate.packetsOut),
  figure("Bits/s", (b) => b.rate.bitsIn + b.rate.bitsOut),
  { title: "Last check", kind: "prose", text: reason, tone: (b) => (b.last_check?.ok === false ? "bad" : "soft") },
];

let latest = [];
// The page that each list is at: by pool, and "" for the list of pools.
const pages = new Map();

function paged(list, items, size, noun) {
  const last = Math.max(Math.ceil(items.length / size) - 1, 0);
  const page = Math.min(pages.get(list) ?? 0, last);
  const shown = items.slice(page * size, (page + 1) * size);
  const button = (text, to) => {
    const made = element("button", "", text);
    Object.assign(made.dataset, { list, page: to });
    made.disabled = to < 0 || to > last;
    return made;
  };
  const range = `${page * size + 1}–${page * size + shown.length} of ${count(items.length, noun)}`;
  return [shown, last === 0 ? [] : [element("span", "", range), button("Previous", page - 1), button("Next", page + 1)]];
}

function drawPool({ pool, matching }) {
  const tally = states.map((state) => [state, pool.backends.filter((b) => b.state === state).length]).filter(([, n]) => n > 0).reverse();
  const segments = tally.map(([state, n]) => {
    const segment = element("span", state);
    segment.style.flexGrow = n;
    return segment;
  });
  const [shown, pager] = paged(pool.name, matching.sort((a, b) => worry(b) - worry(a)), backendsAPage, "backend");
  return element("div", "pool",
    element("div", "title", element("h3", "", pool.name), element("span", "soft", pool.policy), ...tally.map(([state, n]) => stateLabel(state, `${n.toLocaleString("en")} ${state}`))),
    element("div", "bar", ...segments),
    element("div", "scroll", table(columns(pool), shown, "This pool has no backend.")),
    element("p", "foot", ...pager));
}

export function drawPools(pools = latest) {
  latest = pools;
  const words = byId("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  const troubled = byId("troubled").checked;
  const matches = (pool, b) => !(troubled && b.state === "up") && words.every((word) => `${pool.name} ${b.name} ${b.address} ${b.state}`.toLowerCase().includes(word));
  const found = pools
    .map((pool) => ({ pool, matching: pool.backends.filter((b) => matches(pool, b)), worry: pool.backends.reduce((most, b) => Math.max(most, worry(b)), 0) }))
    .filter(({ matching }) => matching.length > 0 || (words.length === 0 && !troubled))
    .sort((a, b) => b.worry - a.worry);
  const [shown, pager] = paged("", found, poolsAPage, "pool");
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
  // The button was replaced, and a keyboard must not lose its place.
  [...document.querySelectorAll("button[data-page]")].find((button) => button.dataset.list === list && button.textContent === label)?.focus();
});
