// A store's numbers as text: the tooltip of one point, and a table of all that is drawn.

const QUALIFIERS = ["error", "predicted", "share"];

/** The lines of text for one point: where it is, and all that its cell holds. */
function detailsOf(store, name, at) {
  const cell = store.offset(store.axes, at), own = store.variables[name], isDone = store.status[cell] === DONE;
  const placing = (isDone ? own.dims : store.axes).filter((dim) => store.size(dim) > 1);
  const place = (placing.length ? placing : store.axes).map((dim) => store.describe(dim, at[dim])).join(", ");
  if (!isDone) {
    const state = store.variables.status.flags[store.status[cell]].replace("_", " ");
    return [place, cell in store.failures ? `${state}: ${store.failures[cell]}` : state];
  }
  const { variables } = store, listed = (variable) => variable.dims.filter((dim) => store.isInner(dim) && (dim === "visit" || !own.dims.includes(dim)));
  const valueOf = (variable) => variable.values[store.offset(variable.dims, at)];
  // A study has too many variables for a line each, so a summary's qualifiers follow it in brackets.
  const qualifiers = (other) => (listed(variables[other]).length ? [] : QUALIFIERS.filter((word) => `${other}_${word}` in variables));
  const brackets = (other) => {
    const found = qualifiers(other).map((word) => [word, valueOf(variables[`${other}_${word}`])]).filter(([, value]) => !Number.isNaN(value));
    return found.length ? ` (${found.map(([word, value]) => `${word} ${shortened(value, 4)}`).join(", ")})` : "";
  };
  const folded = new Set(Object.keys(variables).flatMap((other) => qualifiers(other).map((word) => `${other}_${word}`)));
  const others = Object.entries(variables).flatMap(([other, variable]) => {
    if (other === "status" || folded.has(other) || (other === name && !listed(variable).length)) return [];
    const lines = listsOf(store, variable, other === name ? `all ${other}` : other, listed(variable), at);
    return lines.length || !brackets(other) ? lines.map((line) => line + brackets(other)) : [`${other}:${brackets(other)}`];
  });
  return [place, `${name}: ${store.text(own, valueOf(own))}${brackets(name)}`, ...others];
}

/** A line with the values along the last of `dims`, for each position along the others. */
function listsOf(store, variable, title, [dim, ...later], at) {
  const positions = range(store.size(dim)), moved = (i) => ({ ...at, [dim]: i });
  if (later.length) return positions.flatMap((i) => listsOf(store, variable, `${title}, ${store.describe(dim, i)}`, later, moved(i)));
  const texts = positions.flatMap((i) => {
    const text = store.text(variable, variable.values[store.offset(variable.dims, moved(i))]);
    return text ? [dim && store.hasText(dim) ? `${store.label(dim, i)} ${text}` : text] : [];
  });
  return texts.length ? [`${title}: ${texts.join(", ")}`] : [];
}

/** What is shown, as CSV. A cell that is not done has one row, with nothing for its inner dimensions. */
function csvOf(store, view) {
  const quoted = (value) => {
    if (typeof value !== "string") return value;
    // A spreadsheet would run this as a formula.
    const text = /^\s*[=+\-@]/.test(value) ? `'${value}` : value;
    return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  const variable = store.variables[view.variable], states = store.variables.status.flags;
  const columns = view.variable === "status" ? 1 : 3, isPadded = variable.dims.some((dim) => store.isInner(dim));
  const lines = new Set([[...variable.dims, ...["status", "approximate", view.variable].slice(0, columns)].join(",")]);
  for (const series of store.slice(view).panels.flatMap((panel) => panel.rows.filter((row) => !row.isHidden))) {
    for (let i = 0; i < store.size(view.x); i++) {
      const status = series.status(i), value = store.text(variable, series.value(i)), isDone = status === DONE;
      if (status === OUTSIDE_GRID || (isDone && isPadded && !value)) continue;
      const label = (dim) => (isDone || !store.isInner(dim) ? store.label(dim, dim === view.x ? i : series.at[dim]) : "");
      const found = [states[status], isDone ? series.isApproximate(i) : "", variable.flags.length ? quoted(value) : value];
      lines.add([...variable.dims.map(label).map(quoted), ...found.slice(0, columns)].join(","));
    }
  }
  return `${[...lines].join("\n")}\n`;
}

/** It follows the mouse. A click or a tap pins it until the next one. */
class Tooltip {
  constructor(root) {
    Object.assign(this, { root, box: root.querySelector(".details") });
    for (const type of ["pointermove", "pointerdown"]) root.addEventListener(type, (event) => (this.pointer = event), true);
    document.addEventListener("pointerdown", ({ target }) => target !== this.box && this.close(), true);
    // The click that ends a tap must not close what that tap has opened.
    this.box.addEventListener("click", () => this.pointer.target === this.box && this.close());
  }

  show(lines, isPinned = false) {
    const { box, pointer } = this, frame = this.root.getBoundingClientRect(), room = document.documentElement;
    this.isPinned = isPinned;
    Object.assign(box, { textContent: lines.join("\n"), hidden: false });
    box.classList.toggle("pinned", isPinned);
    const beside = (place, size, end) => Math.max(place + size + 16 > end ? place - size - 16 : place + 16, 0);
    box.style.left = `${beside(pointer.clientX, box.offsetWidth, room.clientWidth) - frame.left}px`;
    box.style.top = `${beside(pointer.clientY, box.offsetHeight, room.clientHeight) - frame.top}px`;
  }

  close() {
    this.isPinned = false;
    this.box.hidden = true;
  }
}
