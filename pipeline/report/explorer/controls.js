// The controls of each explorer on the page. Text is only ever set as text.

const ROLES = ["x", "colour", "panels"];
const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]],
};

class Explorer {
  constructor(root, store) {
    Object.assign(this, { root, store, form: root.querySelector("form"), plot: root.querySelector(".plot") });
    this.view = { ...store.start, at: { ...store.start.at }, colour: null, panels: "" };
    const variables = Object.entries(store.variables);
    this.field("variable").replaceChildren(...variables.map(([name, { meaning }]) => new Option(`${name}: ${meaning}`, name)));
    this.settle();
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.form.addEventListener("change", ({ target }) => this.changed(target));
    this.form.addEventListener("input", ({ target }) => target.type === "range" && this.changed(target));
    this.field("csv").addEventListener("click", () => this.downloadTable());
    for (const format of ["png", "svg"]) {
      const save = () => Plotly.downloadImage(this.plot, { format, filename: this.fileName(), width: null, height: null, scale: 2 });
      this.field(format).addEventListener("click", save);
    }
  }

  field(name) {
    return this.form.elements.namedItem(name);
  }

  /** The dimensions of the chosen variable along which there is something to see. */
  varying() {
    return this.store.variables[this.view.variable].dims.filter((dim) => this.store.size(dim) > 1);
  }

  changed(control) {
    const { view } = this, { name, value } = control;
    if (control.type === "range") {
      view.at[control.dataset.dim] = control.valueAsNumber;
      this.labelSlider(control);
    } else {
      // Two roles swap their dimensions, so that a choice is never refused.
      const other = ROLES.includes(name) && value && ROLES.find((role) => role !== name && view[role] === value);
      if (other) view[other] = view[name] || null;
      view[name] = control.type === "checkbox" ? control.checked : value;
      const isInner = (dim) => !this.store.axes.includes(dim);
      if (name === "variable" && !view.heatMap && this.varying().some(isInner) && !isInner(view.colour || view.x)) view.colour = null;
      // Lines want a short axis and a heat map a long one, unless the reader has chosen.
      this.hasChosenColour ||= name === "colour";
      if (name === "heatMap" && !this.hasChosenColour) view.colour = null;
      this.settle();
    }
    this.drawSoon();
  }

  /** Give each role a dimension that the variable has, and a slider to each that is left. */
  settle() {
    const { store, view } = this, varying = this.varying();
    const free = () => varying.filter((dim) => ROLES.every((role) => view[role] !== dim));
    const bySize = () => free().sort((a, b) => store.size(b) - store.size(a));
    if (!varying.includes(view.x)) {
      view.x = bySize()[0] ?? varying[0] ?? store.start.x;
      for (const role of ["colour", "panels"]) if (view[role] === view.x) view[role] = "";
    }
    if (!varying.includes(view.panels)) view.panels = "";
    if (view.heatMap && !varying.includes(view.colour)) {
      view.colour = bySize()[0] ?? view.panels;
      if (view.colour === view.panels) view.panels = "";
    } else if (view.colour !== "" && !varying.includes(view.colour)) {
      const inner = free().find((dim) => !store.axes.includes(dim));
      view.colour = inner ?? bySize().findLast((dim) => dim !== "criterion") ?? "";
    }
    view.heatMap &&= Boolean(view.colour);
    const canLogX = !store.hasText(view.x) && store.label(view.x, 0) > 0;
    const canLogValue = !store.variables[view.variable].flags.length;
    view.logX &&= canLogX;
    view.logValue &&= canLogValue;
    for (const [name, isPossible] of Object.entries({ heatMap: varying.length > 1, logX: canLogX, logValue: canLogValue })) {
      Object.assign(this.field(name), { checked: Boolean(view[name]), disabled: !isPossible });
    }
    for (const role of ROLES) {
      const mayBeEmpty = role === "panels" || (role === "colour" && !view.heatMap);
      const dims = role === "x" && !varying.length ? [view.x] : varying.filter((dim) => role === "x" || varying.length > 1);
      this.field(role).replaceChildren(...(mayBeEmpty ? [new Option("none", "")] : []), ...dims.map((dim) => new Option(dim, dim)));
      this.field(role).value = view[role];
    }
    this.field("variable").value = view.variable;
    this.root.querySelector(".colour-role").textContent = view.heatMap ? "y axis" : "Colour";
    for (const dim of Object.keys(store.dimensions)) view.at[dim] ??= 0;
    this.root.querySelector(".sliders").replaceChildren(...free().map((dim) => this.slider(dim)));
  }

  slider(dim) {
    const label = document.createElement("label"), input = document.createElement("input");
    Object.assign(input, { type: "range", name: `at-${dim}`, min: 0, max: this.store.size(dim) - 1, value: this.view.at[dim] });
    input.dataset.dim = dim;
    label.title = this.store.dimensions[dim].meaning;
    label.append(input, document.createElement("output"));
    this.labelSlider(input);
    return label;
  }

  labelSlider(input) {
    const text = this.store.describe(input.dataset.dim, input.valueAsNumber);
    input.nextSibling.textContent = text;
    input.setAttribute("aria-valuetext", text);
  }

  /** A dragged slider changes faster than a drawing is made, so only its latest place is drawn. */
  drawSoon() {
    this.root.setAttribute("aria-busy", "true");
    this.waiting ??= setTimeout(() => {
      this.waiting = null;
      this.draw();
    });
  }

  async draw() {
    const drawing = new Drawing(this.store, this.view, this.plot.clientWidth);
    this.sources = drawing.sources;
    this.root.querySelector(".details").hidden = true;
    this.root.querySelector(".left-out").textContent = drawing.notes.join(" ");
    this.plot.style.height = `${drawing.layout.height}px`;
    await Plotly.react(this.plot, drawing.traces, drawing.layout, PLOT_CONFIG);
    if (!this.waiting) this.root.setAttribute("aria-busy", "false");
  }

  async start() {
    this.root.hidden = false;
    await this.draw();
    const details = this.root.querySelector(".details");
    this.plot.on("plotly_unhover", () => (details.hidden = true));
    this.plot.on("plotly_hover", ({ points: [point], event }) => {
      const at = this.sources[point.curveNumber](point.pointNumber);
      details.textContent = this.store.details(this.view.variable, at).filter(Boolean).join("\n");
      details.hidden = false;
      const beside = (pointer, size, room) => `${Math.max(pointer + size + 16 > room ? pointer - size - 16 : pointer + 16, 0)}px`;
      details.style.left = beside(event.clientX, details.offsetWidth, innerWidth);
      details.style.top = beside(event.clientY, details.offsetHeight, innerHeight);
    });
  }

  fileName() {
    return `${this.store.name}-${this.view.variable}`;
  }

  downloadTable() {
    const link = document.createElement("a");
    link.href = URL.createObjectURL(new Blob([this.store.csv(this.view)], { type: "text/csv" }));
    link.download = `${this.fileName()}.csv`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  }
}

(async () => {
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await unpack(document.getElementById("plotly").textContent));
  document.head.append(script);
  for (const root of document.querySelectorAll(".explorer")) {
    const store = await Store.load(JSON.parse(root.querySelector("script").textContent));
    await new Explorer(root, store).start();
    root.previousElementSibling.remove();
  }
})();
