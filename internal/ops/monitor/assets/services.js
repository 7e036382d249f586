import { byId, element, heading, numberColumn, percent, stateLabel, sum, table, troubleColumn, update } from "./dom.js";
import { paginate } from "./pager.js";
import { failingFamilies, poolsOf } from "./select.js";

const rowsPerPage = 10;

const list = (names, most) => names.slice(0, most).join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");

function state(service) {
  if (service.removed) return stateLabel("removed");
  const [family] = failingFamilies(service);
  return family && service.state !== "failing" ? stateLabel("failing", `${family.family.replace("ip", "IP")} failing`) : stateLabel(service.state);
}

// The warnings have the remedies.
function causes(service) {
  const reasons = [...failingFamilies(service), ...(service.families ?? [])].flatMap((family) => family.reasons ?? []);
  const texts = reasons.map(({ text }) => text.split("; ")[0]);
  if (service.maintenance) texts.push("in maintenance: a route answers with a 5xx");
  return [...new Set(texts)].join("; ");
}

export function drawServices(services) {
  const [shown, pager] = paginate("services", services, rowsPerPage, "service");
  const [anyHTTP, anyPackets] = [shown.some((s) => s.http), shown.some((s) => !s.proxy)];
  update(byId("services"), heading("Services", pager), table([
    { title: "Service", text: (s) => s.name },
    { title: "State", text: state },
    ...(shown.some(causes) ? [{ title: "Reason", kind: "prose", text: causes, colour: (s) => (failingFamilies(s).length > 0 ? "bad" : "warn") }] : []),
    troubleColumn("Errors", "errors", "bad"),
    ...(shown.some((s) => s.proxy) ? [troubleColumn("Hidden", "hidden", "warn")] : []),
    troubleColumn("Refused", "refused", "warn"),
    numberColumn("Flows", (s) => s.tracked_flows),
    numberColumn("New/s", (s) => s.rate.flows),
    ...(anyHTTP ? [numberColumn("Req/s", (s) => s.rate.requests)] : []),
    ...(anyPackets ? [numberColumn("Pkt/s", (s) => sum([s.rate.packetsIn, s.rate.packetsOut]))] : []),
    numberColumn("Bits/s", (s) => sum([s.rate.bitsIn, s.rate.bitsOut])),
    { title: "Mode", kind: "detail", text: (s) => s.mode },
    { title: "Pool", kind: "detail", text: (s) => list(poolsOf(s), 2) || "–" },
    { title: "Listen", kind: "wraps detail", text: (s) => `${s.protocol} ${list(s.listen, 8)}`, colour: () => "soft" },
  ], shown, "No service matches."));
}

function target({ pools, status }) {
  if (!pools) return `answers ${status}`;
  const total = sum(pools.map(({ weight }) => weight));
  return pools.map(({ name, weight }) => (pools.length > 1 ? `${name} ${percent(weight / total)}` : name)).join(", ");
}

export function drawRoutes(routes, allServices) {
  byId("routes").hidden = !allServices.some((s) => s.http || s.tcp?.routes.length > 1);
  const [shown, pager] = paginate("routes", routes, rowsPerPage, "route");
  update(byId("routes"), heading(allServices.some((s) => s.tcp) ? "Routes" : "HTTP routes", pager), table([
    { title: "Service", text: (route) => route.service.name },
    { title: "Route", text: (route) => route.name },
    { title: "Match", kind: "prose", text: (route) => route.match ?? "every request", colour: () => "soft" },
    { title: "To", kind: "wraps detail", text: target },
    troubleColumn("Errors", "errors", "bad"),
    numberColumn("Responses", (route) => route.responses),
    numberColumn("Per second", (route) => route.rate.responses),
  ], shown, "No route matches."));
}
