// Helpers for building the page. Strings become text nodes, so nothing is ever parsed as HTML.

export const byId = (id) => document.getElementById(id);

// The same as in Go's package printable. The two joiners are part of some scripts' spelling.
const controls = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

function spellOut(control) {
  const code = control.codePointAt(0);
  const [prefix, digits] = code < 0x80 ? ["x", 2] : code < 0x10000 ? ["u", 4] : ["U", 8];
  return `\\${{ "\n": "n", "\r": "r", "\t": "t" }[control] ?? prefix + code.toString(16).padStart(digits, "0")}`;
}

const toNode = (child) => (typeof child === "string" ? new Text(child.replace(controls, spellOut)) : child);

export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.map(toNode));
  return node;
}

// update touches only what differs, so that a selection survives a refresh.
export function update(parent, ...wanted) {
  wanted.map(toNode).forEach((next, i) => {
    const current = parent.childNodes[i];
    if (!current) parent.append(next);
    else if (current.isEqualNode(next)) return;
    else if (current.cloneNode().isEqualNode(next.cloneNode())) update(current, ...next.childNodes);
    else current.replaceWith(next);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// A column is {title, kind, text(item), colour(item)}. Kind and colour are CSS classes.
export function table(columns, items, emptyText) {
  if (items.length === 0) return element("p", "empty", emptyText);
  const cell = (column, item) => {
    const node = element("td", `${column.kind ?? ""} ${column.colour?.(item) ?? ""}`, column.text(item));
    node.dataset.title = column.title; // a phone has no row of headings
    return node;
  };
  return element("div", "scroll", element("table", "",
    element("thead", "", element("tr", "", ...columns.map((column) => element("th", column.kind, column.title)))),
    element("tbody", "", ...items.map((item) => element("tr", "", ...columns.map((column) => cell(column, item)))))));
}

export const heading = (title, ...more) => element("div", "heading", element("h2", "", title), ...more);

// sum leaves out what is not measured, and is NaN if nothing is.
export const sum = (numbers) => numbers.filter(Number.isFinite).reduce((total, n) => (total || 0) + n, NaN);

// troubleColumn shows an item's total, and while that rises, its rate and a colour.
export const troubleColumn = (title, counter, colour) => ({
  title,
  kind: "number",
  text: ({ total, rate }) => formatSI(total[counter]) + (rate[counter] > 0 ? ` (${formatSI(rate[counter])}/s)` : ""),
  colour: ({ recent }) => (recent[counter] > 0 ? colour : ""),
});

export const numberColumn = (title, value) => ({ title, kind: "number", text: (item) => formatSI(value(item)) });

export const stateLabel = (state, text = state) => element("span", `state ${state}`, text);

export function formatSI(n) {
  if (!Number.isFinite(n)) return "–";
  let prefix = "";
  for (const next of "kMGTPE") {
    if (n < 999.5) break;
    [n, prefix] = [n / 1000, next];
  }
  return Number(n.toFixed(n < 99.95 ? 1 : 0)) + prefix;
}

export const percent = (share) => (share > 0 && share < 0.0005 ? "<0.1%" : `${formatSI(100 * share)}%`);

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export function duration(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  for (const [unit, size] of [["d", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * size) return `${Math.floor(seconds / size)} ${unit}`;
  }
  return `${seconds} s`;
}
