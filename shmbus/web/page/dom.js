// Building the page. Text only ever goes in as text: nothing here parses markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

export function button(label, onClick, className = "") {
  return Object.assign(make("button", className, label), { onclick: onClick });
}

// It leaves what has not changed alone, so that a selection lasts and a screen reader says nothing twice.
export function show(element, text, className = element.className) {
  if (element.textContent !== text) element.textContent = text;
  if (element.className !== className) element.className = className;
}

export function showIfAny(element, text, className) {
  show(element, text, className);
  element.hidden = !text;
}

const rowsOf = new WeakMap();

// Keeps one row for each item. `create(item)` returns {element, update(item, hasMoved), remove?()}.
// A row outlasts updates, and so do the focus and what is being typed in it.
export function keepRows(parent, items, keyOf, create) {
  const before = rowsOf.get(parent) ?? new Map();
  const wanted = new Map(items.map((item) => [keyOf(item), item]));
  const oldOrder = [...before.keys()];
  const focused = document.activeElement;
  const rows = new Map();
  for (const [key, row] of before) {
    if (!wanted.has(key)) {
      row.remove?.();
      row.element.remove();
    }
  }
  let next = parent.firstElementChild;
  for (const [key, item] of wanted) {
    const row = before.get(key) ?? create(item);
    if (row.element === next) next = next.nextElementSibling;
    else parent.insertBefore(row.element, next);
    row.update(item, rows.size < oldOrder.length && oldOrder[rows.size] !== key);
    rows.set(key, row);
  }
  rowsOf.set(parent, rows);
  if (focused?.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
  return [...rows.values()];
}

// For `keepRows`: a table's row. `cellsOf(item)` gives each cell's text, or [text, severity] for one that stands out.
export function tableRow(classNames, cellsOf) {
  const cells = classNames.map(() => make("span"));
  return {
    element: make("tr", "", ...cells.map((cell, index) => make("td", classNames[index], cell))),
    cells,
    update(item) {
      cellsOf(item).forEach((content, index) => {
        if (content === undefined) return;
        const [text, severity] = Array.isArray(content) ? content : [content];
        show(cells[index], String(text), severity ? `tag ${severity}` : "");
      });
    },
  };
}
