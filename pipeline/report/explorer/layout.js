// Plotly's layout for a slice of a store: the panels, their axes, the title and the colour bar.

// In pixels. Below NARROW, the legend goes under the panels.
const NARROW = 600, LEAST_PANEL_WIDTH = 300, GAP = 75, STRIP_ROW = 11, MOST_STRIP = 176, LETTER = 7.5;

/** Plotly reads some HTML in its labels, and a user's text must stay text. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

/** Plotly wraps no text. A line breaks at a space, but not around an equals sign. */
function wrapped(text, letters) {
  const lines = [];
  for (const word of text.split(/(?<!=) (?!=)/)) {
    if (lines.length && lines.at(-1).length + word.length < letters) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines.map(literal);
}

/** Round values between 10 ** low and 10 ** high, for a colour bar of their logarithms. */
function logTicks(low, high) {
  const within = (values) => values.filter((value) => Math.log10(value) >= low - 1e-9 && Math.log10(value) <= high + 1e-9);
  const powers = range(Math.ceil(high) - Math.floor(low) + 1).map((k) => Number(`1e${Math.floor(low) + k}`));
  const step = 10 ** Math.floor(Math.log10((10 ** high - 10 ** low) / 3));
  const even = range(31).map((k) => (Math.ceil(10 ** low / step) + k) * step);
  const choices = [powers, powers.flatMap((power) => [power, 2 * power, 5 * power]), even].map(within);
  const values = choices.find((some) => some.length >= 3) ?? [10 ** low];
  const shown = values.filter((_, k) => k % Math.ceil(values.length / 8) === 0);
  const text = (value) => (value >= 1e5 || value < 1e-3 ? (+value.toPrecision(8)).toExponential().replace("+", "") : shortened(value, 8));
  return { tickvals: shown.map(Math.log10), ticktext: shown.map(text) };
}

/** Under each panel there is a strip with `stripRows` rows, for the cells that have no value. */
class Frame {
  constructor(store, view, { width, count, stripRows, entries }) {
    Object.assign(this, { store, view, count, stripRows, variable: store.variables[view.variable] });
    this.columns = Math.max(Math.min(count === 4 ? 2 : count, 3, Math.floor(width / LEAST_PANEL_WIDTH)), 1);
    this.rows = Math.ceil(count / this.columns);
    this.strip = stripRows ? Math.min(STRIP_ROW * stripRows, MOST_STRIP) + 8 : 0;
    this.panel = this.rows === 1 ? 330 : 200;
    this.height = this.rows * (this.panel + this.strip + GAP) - GAP;
    this.sharesScale = view.sameScale || view.heatMap || count === 1;
    const isNarrow = width < NARROW, isLegendBelow = isNarrow || view.heatMap;
    const [title, subtitle] = [wrapped(`${store.name}: ${this.variable.meaning}`, width / (LETTER + 1)), wrapped(this.subtitle(), width / (LETTER - 1))];
    const perRow = Math.max(Math.floor((width - 80) / (LETTER * Math.max(...entries.map((entry) => entry.length), 0) + 45)), 1);
    const legendHeight = isLegendBelow ? 21 * Math.ceil(entries.length / perRow) + 10 : 0;
    const margin = { t: 50 + 20 * title.length + 15 * subtitle.length + 20 * Boolean(view.panels), r: 20, b: 60 + legendHeight, l: isNarrow ? 50 : 70 };
    const heading = `${title.join("<br>")}<br><span style="font-size:12px">${subtitle.join("<br>")}</span>`;
    const colorbar = { title: { text: literal(view.variable), side: "right" }, thickness: 14, lenmode: "pixels", len: this.panel, y: 1, yanchor: "top", ...this.codes() };
    this.layout = {
      height: this.height + margin.t + margin.b,
      margin,
      font: { family: "system-ui, sans-serif" },
      hovermode: "closest",
      // A finger must be able to scroll the page.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      showlegend: entries.length > 0,
      legend: { tracegroupgap: 0, ...(isLegendBelow && { orientation: "h", x: 0, y: -60 / this.height, yanchor: "top", maxheight: legendHeight + 20 }) },
      coloraxis: { colorscale: "Viridis", colorbar },
      title: { text: heading, font: { size: 15 }, x: 10 / width, xanchor: "left", y: 1, yanchor: "top", pad: { t: 45 } },
      annotations: [],
    };
  }

  /** Every dimension that is not drawn, so that a saved picture says what it shows. */
  subtitle() {
    const { store, view } = this, held = this.variable.dims.filter((dim) => ![view.x, view.colour, view.panels].includes(dim));
    const slice = held.map((dim) => store.describe(dim, view.at[dim])).join(", ");
    return [store.model, slice, !this.sharesScale && "each panel has its own scale"].filter(Boolean).join("; ");
  }

  codes() {
    const { flags } = this.variable;
    return flags.length ? { tickvals: range(flags.length), ticktext: flags } : { exponentformat: "e" };
  }

  axisOf(dim, isLog) {
    const { store } = this, { labels } = store.dimensions[dim];
    if (store.hasText(dim)) return { tickvals: range(labels.length), ticktext: labels.map(literal), range: [-0.5, labels.length - 0.5] };
    const isShortAndWhole = labels.length <= 12 && labels.every(Number.isInteger);
    return { type: isLog ? "log" : "linear", exponentformat: "e", ...(isShortAndWhole && { tickvals: labels }) };
  }

  /** Returns the axes of the panel itself, of its strip, and of lines that span its height. */
  addPanel(i, position) {
    const { store, view, count, columns, layout } = this, column = i % columns, gap = 0.07;
    const across = [(column * (1 + gap)) / columns, Math.min(((column + 1) * (1 + gap)) / columns - gap, 1)];
    const top = Math.floor(i / columns) * (this.panel + this.strip + GAP);
    const between = (from, to) => [to, from].map((pixels) => Math.max(1 - (top + pixels) / this.height, 0));
    // An axis keeps its role from drawing to drawing, since Plotly remembers its length.
    const [own, strip, span] = [0, 1, 2].map((k) => k * MOST_PANELS + i + 1).map((number) => (number > 1 ? number : ""));
    const common = { zeroline: false, showline: true, linecolor: "#888888", gridcolor: "#eeeeee", automargin: true };
    const title = (text, isShown) => ({ title: { text: isShown ? literal(text) : "" } });
    const y = view.heatMap ? this.axisOf(view.colour, false) : { type: view.logValue ? "log" : "linear", ...this.codes() };
    const x = { ...this.axisOf(view.x, view.logX), ...title(view.x, i + columns >= count), ...(i && { matches: "x" }) };
    const plain = { anchor: `x${own}`, visible: false, fixedrange: true }, domain = between(0, this.panel);
    layout[`xaxis${own}`] = { ...common, ...x, domain: across, anchor: `y${this.strip ? strip : own}` };
    layout[`yaxis${own}`] = { ...common, ...y, ...title(view.heatMap ? view.colour : view.variable, !column), domain, anchor: `x${own}`, ...(i && this.sharesScale && { matches: "y" }) };
    layout[`yaxis${span}`] = { ...plain, overlaying: `y${own}`, range: [0, 1] };
    if (this.strip) layout[`yaxis${strip}`] = { ...plain, domain: between(this.panel + 2, this.panel + this.strip), range: [this.stripRows - 0.2, -0.8] };
    if (view.panels) {
      const place = { xref: "paper", yref: "paper", x: (across[0] + across[1]) / 2, y: domain[1], xanchor: "center", yanchor: "bottom" };
      layout.annotations.push({ text: literal(store.describe(view.panels, position)), showarrow: false, ...place });
    }
    const on = (number) => ({ xaxis: `x${own}`, yaxis: `y${number}` });
    return { own: on(own), strip: on(strip), span: on(span) };
  }
}
