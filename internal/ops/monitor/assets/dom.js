// Elements are made here and given strings as text, so nothing is ever parsed as HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// update touches only what differs, so that a selection survives a refresh.
export function update(parent, ...wanted) {
  wanted.forEach((child, i) => {
    const next = typeof child === "string" ? new Text(child) : child;
    const present = parent.childNodes[i];
    if (!present) parent.append(next);
    else if (present.isEqualNode(next)) return;
    else if (present.cloneNode().isEqualNode(next.cloneNode())) update(present, ...next.childNodes);
    else present.replaceWith(next);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// A column is {title, kind, text(item), tone(item)}. Kind and tone are classes.
export function table(columns, items, otherwise) {
  if (items.length === 0) return element("p", "empty", otherwise);
  const cell = (column, item) => element("td", `${column.kind ?? ""} ${column.tone?.(item) ?? ""}`, column.text(item));
  return element("table", "",
    element("thead", "", element("tr", "", ...columns.map((column) => element("th", column.kind, column.title)))),
    element("tbody", "", ...items.map((item) => element("tr", "", ...columns.map((column) => cell(column, item))))));
}

export const figure = (title, value) => ({ title, kind: "number", text: (item) => short(value(item)) });

export const stateLabel = (state, text = state) => element("span", `state ${state}`, text);

export function short(n) {
  if (!Number.isFinite(n)) return "–";
  let prefix = "";
  for (const next of "kMGTPE") {
    if (n < 999.5) break;
    [n, prefix] = [n / 1000, next];
  }
  return Number(n.toFixed(n < 99.95 ? 1 : 0)) + prefix;
}

export const percent = (share) => (share > 0 && share < 0.0005 ? "<0.1%" : `${short(100 * share)}%`);

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export function duration(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  for (const [unit, size] of [["d", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * size) return `${Math.floor(seconds / size)} ${unit}`;
  }
  return `${seconds} s`;
}
