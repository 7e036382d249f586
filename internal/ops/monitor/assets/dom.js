// Helpers for building the page. Strings become text nodes, so nothing is ever parsed as HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// update touches only what differs, so that a selection survives a refresh.
export function update(parent, ...wanted) {
  wanted.forEach((child, i) => {
    const next = typeof child === "string" ? new Text(child) : child;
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
  const cell = (column, item) => element("td", `${column.kind ?? ""} ${column.colour?.(item) ?? ""}`, column.text(item));
  return element("table", "",
    element("thead", "", element("tr", "", ...columns.map((column) => element("th", column.kind, column.title)))),
    element("tbody", "", ...items.map((item) => element("tr", "", ...columns.map((column) => cell(column, item))))));
}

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
