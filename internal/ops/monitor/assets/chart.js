import { duration, element, formatSI, update } from "./dom.js";

const [width, height] = [300, 100];
// The time axis grows with the history, between these spans in milliseconds.
const [minSpan, maxSpan] = [30_000, 600_000];

function svgElement(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function roundUp(n) {
  const power = 10 ** Math.floor(Math.log10(n));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= n);
}

// Chart draws series of rates. A series is {label, colour, value(status)}; NaN is not measured.
export class Chart {
  #series;
  #points = [];
  #pointer = null; // from 0 at the left to 1, while it is over the plot
  #readings = element("p", "readings");
  #scale = element("p", "axis");
  #times = element("p", "axis");
  #plot = svgElement("svg", { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", "aria-hidden": true });

  constructor(title, ...series) {
    this.#series = series;
    this.element = element("section", "chart", element("h2", "", title), this.#readings, this.#scale, this.#plot, this.#times);
    this.#plot.addEventListener("pointermove", (event) => {
      const box = this.#plot.getBoundingClientRect();
      this.#point((event.clientX - box.left) / box.width);
    });
    this.#plot.addEventListener("pointerleave", () => this.#point(null));
  }

  // add takes a status with rates, or null for a gap in the line.
  add(status) {
    const at = Date.now();
    this.#points.push({ at, values: status && this.#series.map((series) => series.value(status)) });
    this.#points = this.#points.filter((point) => at - point.at <= maxSpan);
    this.#draw();
  }

  #point(pointer) {
    this.#pointer = pointer;
    this.#draw();
  }

  #draw() {
    const points = this.#points;
    const last = points.at(-1);
    const span = Math.max(last.at - points[0].at, minSpan);
    const top = roundUp(Math.max(1, ...points.flatMap((point) => point.values ?? []).filter(Number.isFinite)));
    const x = (point) => width * (1 - (last.at - point.at) / span);

    const paths = [svgElement("path", { class: "grid", d: [0, height / 2, height].map((y) => `M0 ${y}H${width}`).join("") })];
    this.#series.forEach(({ colour }, i) => {
      const runs = [[]];
      for (const point of points) Number.isFinite(point.values?.[i]) ? runs.at(-1).push(point) : runs.push([]);
      for (const run of runs.filter((run) => run.length > 1)) {
        const line = "M" + run.map((point) => `${x(point).toFixed(1)} ${(height * (1 - point.values[i] / top)).toFixed(1)}`).join("L");
        paths.push(svgElement("path", { class: `area ${colour}`, d: `${line}V${height}H${x(run[0])}Z` }), svgElement("path", { class: `line ${colour}`, d: line }));
      }
    });
    let shown = last;
    if (this.#pointer !== null) {
      const distance = (point) => Math.abs(x(point) - this.#pointer * width);
      shown = points.reduce((best, point) => (distance(point) < distance(best) ? point : best));
      paths.push(svgElement("path", { class: "cursor", d: `M${x(shown)} 0V${height}` }));
    }
    this.#plot.replaceChildren(...paths);
    update(this.#readings, ...this.#series.map(({ label, colour }, i) => element("span", "", element("b", colour, formatSI(shown.values?.[i])), label)));
    update(this.#scale, formatSI(top));
    update(this.#times, element("span", "", `${duration(span)} ago`), element("span", "", shown === last ? "now" : new Date(shown.at).toLocaleTimeString()));
  }
}
