import { Chart } from "./chart.js";
import { byId, duration, update } from "./dom.js";
import { drawPanels, setVerdict } from "./panels.js";
import { drawPools } from "./pools.js";
import { Rates } from "./rates.js";

const [interval, patience] = [1000, 5000];

const sum = (numbers) => numbers.reduce((total, n) => total + n, 0);
const series = (label, tone, name) => ({ label, tone, value: (status) => sum(status.services.map((service) => service.rate[name])) });

const requests = new Chart("HTTP requests per second", series("", "first", "requests"), series("5xx", "bad", "errors"));
const charts = [
  new Chart("Bits per second", series("in", "first", "bitsIn"), series("out", "second", "bitsOut")),
  new Chart("Packets per second", series("in", "first", "packetsIn"), series("out", "second", "packetsOut")),
  new Chart("New flows per second", series("", "first", "flows")),
  requests,
  new Chart("Drops per second", { label: "", tone: "warn", value: (status) => sum(Object.values(status.dropRates)) }),
];
byId("charts").append(...charts.map((chart) => chart.element));

const rates = new Rates();
let heardAt = null;

async function ask() {
  const response = await fetch("v1/status", { signal: AbortSignal.timeout(patience) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  const status = await response.json();
  for (const list of ["services", "pools", "workers", "interfaces"]) status[list] ??= [];
  status.drops ??= {};
  return status;
}

function show(status) {
  const rated = rates.add(status);
  for (const chart of charts) chart.add(rated ? status : null);
  requests.element.hidden = !status.services.some((service) => service.http);
  drawPanels(status);
  drawPools(status.pools);
  document.querySelector("main").hidden = false;
  heardAt = new Date();
}

function showGone() {
  for (const chart of charts) chart.add(null);
  setVerdict("bad", "No answer");
  const since = heardAt ? `The figures below are from ${heardAt.toLocaleTimeString()}, ${duration(Date.now() - heardAt)} ago. ` : "";
  update(byId("gone"), `fwd does not answer: it has stopped, or cannot be reached. ${since}This page keeps trying.`);
}

async function poll() {
  const began = performance.now();
  const status = await ask().catch(() => null);
  // A large status is asked for less often.
  const took = performance.now() - began;
  setTimeout(poll, status ? Math.max(interval - took, took) : interval);
  document.body.classList.toggle("gone", !status);
  byId("gone").hidden = Boolean(status);
  if (status) show(status);
  else showGone();
}

poll();
