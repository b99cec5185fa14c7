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
    this.tooltip = new Tooltip(root);
    this.view = { ...store.start, at: { ...store.start.at }, colour: null, panels: "", sameScale: true, hidden: new Set() };
    const variables = Object.entries(store.variables);
    this.field("variable").replaceChildren(...variables.map(([name, { meaning }]) => new Option(`${name}: ${meaning}`, name)));
    this.settle();
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.form.addEventListener("change", ({ target }) => this.changed(target));
    this.form.addEventListener("input", ({ target }) => target.type === "range" && this.changed(target));
    this.field("csv").addEventListener("click", () => download(`${this.fileName()}.csv`, csvOf(store, this.view)));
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
      const before = [view.colour, view.heatMap];
      // Two roles swap their dimensions, so that a choice is never refused.
      const other = ROLES.includes(name) && value && ROLES.find((role) => role !== name && view[role] === value);
      if (other) view[other] = view[name] || null;
      view[name] = control.type === "checkbox" ? control.checked : value;
      const isInner = (dim) => this.store.isInner(dim);
      if (name === "variable" && !view.heatMap && this.varying().some(isInner) && !isInner(view.colour || view.x)) view.colour = null;
      // Lines want a short axis and a heat map a long one, unless the reader has chosen.
      this.hasChosenColour ||= name === "colour";
      if (name === "heatMap" && !this.hasChosenColour) view.colour = null;
      this.settle();
      if (before[0] !== view.colour || before[1] !== view.heatMap) view.hidden.clear();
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
      const inner = free().find((dim) => store.isInner(dim));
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
    const mayDiffer = Boolean(view.panels) && !view.heatMap;
    Object.assign(this.field("sameScale"), { checked: view.sameScale || !mayDiffer, disabled: !mayDiffer });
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
    this.width = this.plot.clientWidth;
    const drawing = new Drawing(this.store, this.view, this.width);
    this.sources = drawing.sources;
    this.tooltip.close();
    this.root.querySelector(".left-out").textContent = drawing.notes.join(" ");
    this.plot.style.height = `${drawing.layout.height}px`;
    await Plotly.react(this.plot, drawing.traces, drawing.layout, PLOT_CONFIG);
    if (!this.waiting) this.root.setAttribute("aria-busy", "false");
  }

  async start() {
    this.root.hidden = false;
    await this.draw();
    const { plot, store, view, tooltip } = this;
    const linesOf = ({ points: [point] }) => detailsOf(store, view.variable, this.sources[point.curveNumber](point.pointNumber));
    plot.on("plotly_hover", (event) => tooltip.isPinned || tooltip.show(linesOf(event)));
    plot.on("plotly_unhover", () => tooltip.isPinned || tooltip.close());
    plot.on("plotly_click", (event) => tooltip.show(linesOf(event), true));
    // A click in the legend hides a line. The other entries only explain the marks.
    const isLine = (trace) => trace.meta !== undefined;
    for (const click of ["plotly_legendclick", "plotly_legenddoubleclick"]) plot.on(click, ({ curveNumber }) => isLine(plot.data[curveNumber]));
    plot.on("plotly_restyle", () => {
      for (const { meta, visible } of plot.data.filter(isLine)) view.hidden[visible === "legendonly" ? "add" : "delete"](meta);
      this.drawSoon();
    });
    addEventListener("resize", () => plot.clientWidth !== this.width && this.drawSoon());
  }

  fileName() {
    return `${this.store.name}-${this.view.variable}`;
  }
}

(async () => {
  offerFiles();
  const script = document.createElement("script");
  script.textContent = new TextDecoder().decode(await unpack(document.getElementById("plotly").textContent));
  document.head.append(script);
  for (const root of document.querySelectorAll(".explorer")) {
    const store = await Store.load(JSON.parse(root.querySelector("script").textContent));
    await new Explorer(root, store).start();
    root.previousElementSibling.remove();
  }
})();
