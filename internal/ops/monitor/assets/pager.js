import { count, element } from "./dom.js";

// The current page of each list, by its name.
const pages = new Map();

// paginate returns the items of a list's current page, and the pager to put above them.
export function paginate(list, items, size, noun) {
  const last = Math.max(Math.ceil(items.length / size) - 1, 0);
  const page = Math.min(pages.get(list) ?? 0, last);
  const shown = items.slice(page * size, (page + 1) * size);
  pages.set(list, page);
  const button = (text, step) => {
    const node = element("button", "", text);
    Object.assign(node.dataset, { list, step });
    node.ariaDisabled = page + step < 0 || page + step > last; // a disabled button would lose the focus
    return node;
  };
  const range = `${page * size + 1}–${page * size + shown.length} of ${count(items.length, noun)}`;
  return [shown, element("span", "pager", ...(last === 0 ? [] : [element("span", "", range), button("Previous", -1), button("Next", 1)]))];
}

export const rewind = () => pages.clear();

export function onTurn(draw) {
  document.addEventListener("click", ({ target }) => {
    if (!target.matches("button[data-step][aria-disabled=false]")) return;
    pages.set(target.dataset.list, pages.get(target.dataset.list) + Number(target.dataset.step));
    draw();
  });
}

// keepingFocus draws, and leaves the keyboard's focus on the same button even if that was replaced or has moved.
export function keepingFocus(draw) {
  const { list, step } = document.activeElement?.dataset ?? {};
  draw();
  if (step) [...document.querySelectorAll("button")].find(({ dataset }) => dataset.list === list && dataset.step === step)?.focus({ preventScroll: true });
}
