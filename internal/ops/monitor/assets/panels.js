import { byId, count, duration, element, formatSI, heading, numberColumn, percent, stateLabel, table, update } from "./dom.js";
import { paginate } from "./pager.js";

const [maxTransitions, rowsPerPage] = [50, 8];
const [burstSpan, week] = [5000, 7 * 86_400_000]; // milliseconds

// A node without a summary is never shown as well, and has no figures.
function readiness({ contact, summary }) {
  if (!summary) return contact === "alive" || contact === "self" ? ["warn", "unknown"] : ["bad", contact];
  if (!summary.ready) return ["bad", "not ready"];
  return summary.state === "serving" ? ["good", "ready"] : ["warn", "ready, but degraded"];
}

function drawFleet({ fleet, services }) {
  byId("fleet").hidden = !fleet?.nodes;
  if (!fleet?.nodes) return;
  const differs = (node) => node.config && node.config !== fleet.nodes[0].config;
  const config = (node) => (node.summary?.etcd_version ? `etcd ${node.summary.etcd_version}, ` : "") + (node.config ?? "–") + (differs(node) ? " (differs)" : "");
  // A summary has 0 for what none of the services measures.
  const unmeasured = { request_rate: !services.some((s) => s.http), packet_rate: services.every((s) => s.proxy) };
  const figure = (node, field) => (unmeasured[field] && !node.summary?.[field] ? NaN : node.summary?.[field]);
  update(byId("nodes"), table([
    { title: "Node", text: (node) => node.address + (node.contact === "self" ? " (this)" : "") },
    { title: "State", text: (node) => readiness(node)[1], colour: (node) => readiness(node)[0] },
    { title: "Version", kind: "detail", text: (node) => node.version ?? "–" },
    { title: "Configuration", kind: "detail", text: config, colour: (node) => (differs(node) ? "warn" : "") },
    ...Object.entries({ Open: "open_flows", "New/s": "flow_rate", "Requests/s": "request_rate", "Packets/s": "packet_rate", "Bits/s": "bit_rate" })
      .map(([title, field]) => numberColumn(title, (node) => figure(node, field))),
    { title: "Reason", kind: "prose", text: (node) => node.problem ?? node.summary?.reason ?? "", colour: () => "soft" },
  ], fleet.nodes, ""));
  update(byId("fleet-drains"), ...(fleet.drains ? [`Drained in the fleet: ${fleet.drains.join(", ")}`] : []));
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

// drawDrops lists the frames that were dropped, and each proxy service's faults.
function drawDrops({ dropped, services }) {
  const rowsOf = ({ total, rate, recent }, where) => Object.keys(total).map((reason) => ({ reason, where, total: total[reason], rate: rate[reason], recent: recent[reason] }));
  const rows = [...rowsOf(dropped, "packets"), ...services.filter((s) => s.proxy).flatMap((s) => rowsOf(s.faults, s.name))];
  const [shown, pager] = paginate("drops", rows.sort((a, b) => b.recent - a.recent || b.total - a.total), rowsPerPage, "reason");
  update(byId("drops"), heading("Refusals, faults and drops", pager), table([
    { title: "Reason", kind: "wraps", text: (row) => element("span", "", `${row.reason} `, element("span", "soft", row.where)) },
    { ...numberColumn("Per second", (row) => row.rate), colour: (row) => (row.recent > 0 ? "bad" : "") },
    numberColumn("Total", (row) => row.total),
  ], shown, "Nothing has been refused or dropped."));
}

const entry = (aside, colour, title, detail) => element("li", "", element("span", `when ${colour}`, aside), title, element("p", "soft", detail));

function drawCertificates({ services, at }) {
  const certificates = services
    .flatMap((service) => (service.proxy?.certificates ?? []).map((c) => ({ ...c, service, left: Date.parse(c.not_after) - Date.parse(at) })))
    .sort((a, b) => a.left - b.left);
  byId("certificates").hidden = certificates.length === 0;
  const [shown, pager] = paginate("certificates", certificates, rowsPerPage, "certificate");
  update(byId("certificates"), heading("Certificates", pager), element("ol", "entries", ...shown.map(({ names, service, left, not_after: end }) => {
    const title = (names ?? []).join(", ");
    if (end.startsWith("0001")) return entry("not issued yet", "bad", title, service.name);
    const [text, colour] = left <= 0 ? ["expired", "bad"] : [`expires in ${duration(left)}`, left < week ? "warn" : "soft"];
    return entry(text, colour, title, `${service.name}, until ${end.slice(0, 10)}`);
  })));
}

function drawRouters({ bgp }) {
  byId("routers").hidden = !bgp;
  if (!bgp) return;
  const sessions = (bgp.sessions ?? []).map((s) => entry(s.state, s.state === "established" && !s.problem ? "good" : "bad", `${s.interface || s.peer} AS${s.asn}`,
    element("span", s.bfd === "down" ? "warn" : "", [`${count(s.routes, "route")}, BFD ${s.bfd ?? "off"}`, s.problem || s.bfd_problem].filter(Boolean).join(": "))));
  const withheld = bgp.withheld.length > 0 ? [element("span", "warn", `${bgp.withheld.length} withheld, such as ${bgp.withheld[0]}`)] : [];
  update(byId("routers"), heading("Routers", element("span", "soft", `${bgp.announced.length} announced`), ...withheld), element("ol", "entries", ...sessions));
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
  for (const draw of [drawFleet, drawTransitions, drawDrops, drawCertificates, drawRouters, drawDataplane]) draw(status);
}
