import { byId, count, duration, element, numberColumn, percent, formatSI, stateLabel, table, update } from "./dom.js";

const [maxNotices, maxServices, maxTransitions] = [5, 200, 50];
const burstSpan = 5000; // milliseconds

export function setBadge(colour, text) {
  byId("verdict").className = `badge ${colour}`;
  update(byId("verdict"), text);
  document.title = `${text} · fwd ${location.host}`;
}

// The best first.
const verdicts = {
  serving: { colour: "good", badge: "Forwarding" },
  degraded: { colour: "warn", badge: "Forwarding, degraded" },
  failing: { colour: "bad", badge: "Not ready" },
};
const gravity = (service) => Object.keys(verdicts).indexOf(service.state);

function drawHeader(status) {
  const found = (status.node.reasons ?? []).map(({ text }) => `${text[0].toUpperCase()}${text.slice(1)}.`);
  const failed = status.pools.flatMap((pool) => pool.backends).filter((b) => b.state === "down" || b.state === "ejected").length;
  const { colour, badge } = verdicts[status.node.state];
  setBadge(colour, badge + (failed > 0 ? `, ${count(failed, "backend")} down` : ""));
  if (found.length > maxNotices) found.splice(maxNotices, Infinity, `And ${count(found.length - maxNotices, "more problem")}.`);
  update(byId("notices"), ...found.map((text) => element("p", "notice", text)));
  const uptime = duration(Date.parse(status.at) - Date.parse(status.started_at));
  update(byId("about"), `${location.host} · ${status.version} · up ${uptime} · ${count(status.config.reloads, "reload")}`);
}

// A node without a summary is never shown as well, and has no figures.
function readiness({ contact, summary }) {
  if (!summary) return contact === "alive" || contact === "self" ? ["warn", "unknown"] : ["bad", contact];
  if (!summary.ready) return ["bad", "not ready"];
  return summary.state === "serving" ? ["good", "ready"] : ["warn", "ready, but degraded"];
}

function drawFleet({ fleet }) {
  byId("fleet").hidden = !fleet?.nodes;
  if (!fleet?.nodes) return;
  const differs = (node) => node.config && node.config !== fleet.nodes[0].config;
  const config = (node) => (node.summary?.etcd_version ? `etcd ${node.summary.etcd_version}, ` : "") + (node.config ?? "–") + (differs(node) ? " (differs)" : "");
  update(byId("nodes"), table([
    { title: "Node", text: (node) => node.address + (node.contact === "self" ? " (this)" : "") },
    { title: "State", text: (node) => readiness(node)[1], colour: (node) => readiness(node)[0] },
    { title: "Version", text: (node) => node.version ?? "–" },
    { title: "Configuration", text: config, colour: (node) => (differs(node) ? "warn" : "") },
    ...Object.entries({ Open: "open_flows", "New/s": "flow_rate", "Requests/s": "request_rate", "Packets/s": "packet_rate", "Bits/s": "bit_rate" })
      .map(([title, field]) => numberColumn(title, (node) => node.summary?.[field])),
    { title: "Reason", kind: "prose", text: (node) => node.problem ?? node.summary?.reason ?? "", colour: () => "soft" },
  ], fleet.nodes, ""));
  update(byId("fleet-drains"), ...(fleet.drains ? [`Drained in the fleet: ${fleet.drains.join(", ")}`] : []));
}

function drawServices({ services }) {
  const busiest = new Set(services.toSorted((a, b) => gravity(b) - gravity(a) || b.tracked_flows - a.tracked_flows).slice(0, maxServices));
  const rest = services.length - busiest.size;
  update(byId("services"), table([
    { title: "Service", text: (s) => s.name + (s.removed ? " (removed)" : "") },
    { title: "State", text: (s) => s.state ?? "", colour: (s) => verdicts[s.state]?.colour ?? "" },
    { title: "Mode", text: (s) => s.mode },
    { title: "Pool", text: (s) => s.pool },
    numberColumn("Flows", (s) => s.tracked_flows),
    numberColumn("New/s", (s) => s.rate.flows),
    ...(services.some((s) => s.http) ? [numberColumn("Requests/s", (s) => (s.http ? s.rate.requests : NaN))] : []),
    numberColumn("Packets/s", (s) => (s.http ? NaN : s.rate.packetsIn + s.rate.packetsOut)),
    numberColumn("Bits/s", (s) => s.rate.bitsIn + s.rate.bitsOut),
    { title: "Listen", kind: "prose", text: (s) => `${s.protocol} ${s.listen.join(", ")}`, colour: () => "soft" },
  ], services.filter((s) => busiest.has(s)), "There is no service."), element("p", "foot", ...(rest > 0 ? [`And ${count(rest, "quieter service")}.`] : [])));
}

// groupBursts folds the same transition of many backends into one entry, so that it does not
// bury the others.
function groupBursts(newestFirst) {
  const folded = [];
  for (const change of newestFirst) {
    const burst = folded.findLast((first) => change.age - first.age < burstSpan && first.backend !== change.backend &&
      first.pool === change.pool && first.state === change.state && first.reason === change.reason);
    if (burst) burst.others.add(change.backend);
    else if (folded.length < maxTransitions) folded.push({ ...change, others: new Set() });
  }
  return folded;
}

function drawTransitions(status) {
  const changes = status.pools
    .flatMap((pool) => pool.backends.flatMap((backend) => (backend.transitions ?? []).map((change) => ({ ...change, pool, backend }))))
    .filter((change) => change.reason !== "fwd started")
    .map((change) => ({ ...change, age: Date.parse(status.at) - Date.parse(change.at) }))
    .sort((a, b) => a.age - b.age);
  const items = groupBursts(changes).map((change) => element("li", "",
    element("span", "soft when", `${duration(change.age)} ago`), stateLabel(change.state),
    change.backend.address + (change.others.size > 0 ? ` and ${change.others.size} more` : ""),
    element("p", "soft", `${change.pool.name}: ${change.reason}`)));
  update(byId("transitions"), ...(items.length > 0 ? items : [element("li", "soft", "No backend has changed state.")]));
}

function drawDrops({ drops, dropRates }) {
  update(byId("drops"), table([
    { title: "Reason", text: (reason) => reason },
    { ...numberColumn("Per second", (reason) => dropRates[reason]), colour: (reason) => (dropRates[reason] > 0 ? "bad" : "") },
    numberColumn("Total", (reason) => drops[reason]),
  ], Object.keys(drops).sort((a, b) => dropRates[b] - dropRates[a] || drops[b] - drops[a]), "Nothing has been dropped."));
}

function drawRouters({ bgp }) {
  byId("routers").parentNode.hidden = !bgp;
  update(byId("routers"), table([
    { title: "Router", text: (s) => s.peer || s.interface },
    { title: "BGP", text: (s) => s.state, colour: (s) => (s.problem ? "bad" : "") },
    { title: "BFD", text: (s) => s.bfd ?? "off", colour: (s) => (s.bfd === "down" ? "warn" : "") },
    numberColumn("Routes", (s) => s.routes),
  ], bgp?.sessions ?? [], ""));
}

function drawDataplane({ flows, interfaces, workers }) {
  byId("dataplane").hidden = workers.length === 0;
  const use = flows.tracked / flows.capacity || 0;
  byId("table-meter").value = use;
  update(byId("table-use"), `${formatSI(flows.tracked)} of ${formatSI(flows.capacity)} (${percent(use)})`);
  update(byId("interfaces"), ...interfaces.map((link) => element("p", "", element("span", "", link.name), element("span", link.up && !link.fault ? "" : "bad",
    link.fault ?? `${link.up ? "up" : "down"}, ${link.mode} mode, ${count(link.queues, "queue")}${link.offload ? ", offload" : ""}`))));
  update(byId("workers"), table([
    { title: "Worker", text: (worker) => `CPU ${worker.cpu}` },
    numberColumn("Received/s", (worker) => worker.rate.received),
    numberColumn("Sent/s", (worker) => worker.rate.sent),
  ], workers, ""));
}

export function drawPanels(status) {
  for (const draw of [drawHeader, drawFleet, drawServices, drawTransitions, drawDrops, drawRouters, drawDataplane]) draw(status);
}
