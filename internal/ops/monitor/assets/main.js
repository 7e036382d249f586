import { Chart } from "./chart.js";
import { byId, duration, sum, update } from "./dom.js";
import { drawHeader, setBadge } from "./header.js";
import { keepingFocus, onTurn, rewind } from "./pager.js";
import { drawPanels } from "./panels.js";
import { drawPools } from "./pools.js";
import { Rates } from "./rates.js";
import { select } from "./select.js";
import { drawRoutes, drawServices } from "./services.js";

const [interval, timeout] = [1000, 5000];

const series = (label, colour, name) => ({ label, colour, value: (status) => sum(status.services.map((service) => service.rate[name])) });

const packets = new Chart("Packets per second", series("in", "first", "packetsIn"), series("out", "second", "packetsOut"));
const requests = new Chart("HTTP requests per second", series("", "first", "requests"));
const drops = new Chart("Drops per second", { label: "", colour: "warn", value: (status) => sum([0, ...Object.values(status.dropped.rate)]) });
const charts = [
  new Chart("Bits per second", series("in", "first", "bitsIn"), series("out", "second", "bitsOut")),
  packets,
  new Chart("New flows per second", series("", "first", "flows")),
  requests,
  new Chart("Failures per second", series("errors", "bad", "errors"), series("refused", "warn", "refused")),
  drops,
];
byId("charts").append(...charts.map((chart) => chart.element));

const rates = new Rates();
let latest = null;
let lastResponseAt = null;

async function fetchStatus() {
  const response = await fetch("v1/status", { signal: AbortSignal.timeout(timeout) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  const status = await response.json();
  for (const list of ["services", "pools", "workers", "interfaces", "warnings"]) status[list] ??= [];
  status.drops ??= {};
  return status;
}

function draw() {
  const selected = select(latest, byId("filter").value, byId("troubled").checked);
  keepingFocus(() => {
    drawHeader(latest);
    drawServices(selected.services);
    drawPools(selected.pools);
    drawRoutes(selected.routes, latest.services);
    drawPanels(latest);
  });
}

onTurn(draw);
document.querySelector("search").addEventListener("input", () => {
  rewind();
  draw();
});

function show(status) {
  const hasRates = rates.add(status);
  for (const chart of charts) chart.add(hasRates ? status : null);
  requests.element.hidden = !status.services.some((service) => service.http);
  packets.element.hidden = drops.element.hidden = status.workers.length === 0;
  latest = status;
  draw();
  document.querySelector("main").hidden = false;
  lastResponseAt = new Date();
}

function showUnreachable() {
  for (const chart of charts) chart.add(null);
  setBadge("bad", "No answer");
  const since = lastResponseAt ? `The figures below are from ${lastResponseAt.toLocaleTimeString()}, ${duration(Date.now() - lastResponseAt)} ago. ` : "";
  update(byId("gone"), `fwd does not answer: it has stopped, or cannot be reached. ${since}This page keeps trying.`);
}

async function poll() {
  const start = performance.now();
  const status = await fetchStatus().catch(() => null);
  // A status that is slow to fetch is polled less often, to spare the balancer.
  const took = performance.now() - start;
  setTimeout(poll, status ? Math.max(interval - took, took) : interval);
  document.body.classList.toggle("gone", !status);
  byId("gone").hidden = Boolean(status);
  if (status) show(status);
  else showUnreachable();
}

poll();
