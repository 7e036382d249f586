import { Chart } from "./chart.js";
import { byId, duration, update } from "./dom.js";
import { drawPanels, setBadge } from "./panels.js";
import { drawPools } from "./pools.js";
import { Rates } from "./rates.js";

const [interval, timeout] = [1000, 5000];

const sum = (numbers) => numbers.reduce((total, n) => total + n, 0);
const series = (label, colour, name) => ({ label, colour, value: (status) => sum(status.services.map((service) => service.rate[name])) });

const requests = new Chart("HTTP requests per second", series("", "first", "requests"), series("5xx", "bad", "errors"));
const charts = [
  new Chart("Bits per second", series("in", "first", "bitsIn"), series("out", "second", "bitsOut")),
  new Chart("Packets per second", series("in", "first", "packetsIn"), series("out", "second", "packetsOut")),
  new Chart("New flows per second", series("", "first", "flows")),
  requests,
  new Chart("Drops per second", { label: "", colour: "warn", value: (status) => sum(Object.values(status.dropRates)) }),
];
byId("charts").append(...charts.map((chart) => chart.element));

const rates = new Rates();
let lastResponseAt = null;

async function fetchStatus() {
  const response = await fetch("v1/status", { signal: AbortSignal.timeout(timeout) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  const status = await response.json();
  for (const list of ["services", "pools", "workers", "interfaces"]) status[list] ??= [];
  status.drops ??= {};
  return status;
}

function show(status) {
  const hasRates = rates.add(status);
  for (const chart of charts) chart.add(hasRates ? status : null);
  requests.element.hidden = !status.services.some((service) => service.http);
  drawPanels(status);
  drawPools(status.pools);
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
