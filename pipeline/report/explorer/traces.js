// From a slice of a store to Plotly's traces and layout.

const MOST_MARKED_POINTS = 60, MOST_MARKS = 1200;
const MARKS = {
  pending: { symbol: "circle-open", color: "#777777", size: 7 },
  failed: { symbol: "x", color: "#c00000", size: 8 },
  approximate: { symbol: "circle-open", color: "#000000", size: 11 },
};
const SEQUENTIAL = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [230, 200, 30]];

/** Plotly reads some HTML in its labels, and a user's text must stay text. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function sequentialColour(share) {
  const place = share * (SEQUENTIAL.length - 1), i = Math.min(Math.floor(place), SEQUENTIAL.length - 2);
  return `rgb(${SEQUENTIAL[i].map((low, k) => Math.round(low + (place - i) * (SEQUENTIAL[i + 1][k] - low)))})`;
}

/** One drawing. Each trace has a function in `sources` that gives the position of any of its points. */
class Drawing {
  constructor(store, view, width) {
    Object.assign(this, { store, view, traces: [], sources: [], inLegend: new Set() });
    this.variable = store.variables[view.variable];
    this.undrawn = this.drawn = 0;
    this.xs = this.coordinates(view.x);
    const slice = store.slice(view), { panels } = slice;
    this.layout = this.emptyLayout(panels.length, width);
    panels.forEach((panel, i) => {
      this.addAxes(panel, i, panels.length);
      if (view.heatMap) this.addHeatMap(panel.rows);
      else panel.rows.forEach((series, k) => this.addLine(series, k, panel.rows.length));
      this.addMarks(panel.rows);
    });
    this.notes = this.whatIsLeftOut(slice);
  }

  coordinates(dim) {
    return this.store.hasText(dim) ? range(this.store.size(dim)) : this.store.dimensions[dim].labels;
  }

  /** The number to draw, or null. */
  drawable(value) {
    const canDraw = Number.isFinite(value) && (value > 0 || !this.view.logValue);
    this.drawn += canDraw;
    this.undrawn += !canDraw && !Number.isNaN(value);
    return canDraw ? value : null;
  }

  add(trace, source) {
    const showlegend = Boolean(trace.name) && !this.inLegend.has(trace.name);
    this.inLegend.add(trace.name);
    this.traces.push({ ...this.axes, hoverinfo: "none", legendgroup: trace.name, showlegend, ...trace });
    this.sources.push(source);
  }

  addLine(series, index, count) {
    const { store, view } = this, x = [], y = [], positions = [];
    const breaks = store.breaksAtDrops && view.variable === "times" && view.x === "p";
    let atEnd = null;
    for (let i = 0; i < this.xs.length; i++) {
      if (series.status(i) === OUTSIDE_GRID) continue;
      const now = breaks && series.status(i) === DONE ? store.timesAtEnd(series.cell(i), series.at) : null;
      if (now !== null && atEnd !== null && now !== atEnd) {
        const drop = (x.at(-1) + this.xs[i]) / 2;
        x.push(drop), y.push(null), positions.push(i);
        this.drops.add(drop);
      }
      atEnd = now;
      x.push(this.xs[i]), y.push(this.drawable(series.value(i))), positions.push(i);
    }
    if (y.every((value) => value === null)) return;
    const isFew = count <= store.colours.length || store.hasText(view.colour);
    const color = isFew ? store.colours[index % store.colours.length] : sequentialColour(index / (count - 1));
    const name = view.colour ? literal(store.describe(view.colour, series.position)) : "";
    const isMarked = x.length <= MOST_MARKED_POINTS;
    const mode = store.hasText(view.x) ? "markers" : isMarked ? "lines+markers" : "lines";
    // Earlier times are wider and underneath, so that tied ones all show.
    const width = view.colour === "visit" ? 1.5 + (2.5 * (count - 1 - index)) / Math.max(count - 1, 1) : 2;
    const style = { name, legendrank: index, line: { color, width }, marker: { color, size: width + 4 } };
    const source = (point) => ({ ...series.at, [view.x]: positions[point] });
    this.add({ type: "scatter", mode, x, y, ...style }, source);
    // A line does not show a point that has no neighbour.
    const lone = isMarked ? [] : range(y.length).filter((k) => y[k] !== null && y[k - 1] == null && y[k + 1] == null);
    const shown = spread(lone.length, MOST_MARKS).map((k) => lone[k]);
    if (shown.length) {
      const points = { x: shown.map((k) => x[k]), y: shown.map((k) => y[k]) };
      this.add({ type: "scatter", mode: "markers", ...points, ...style }, (point) => source(shown[point]));
    }
  }

  addHeatMap(rows) {
    const { view } = this, x = this.xs, y = this.coordinates(view.colour);
    const scaled = (value) => (value !== null && view.logValue ? Math.log10(value) : value);
    const z = rows.map((row) => x.map((_, i) => scaled(this.drawable(row.value(i)))));
    const source = ([row, i]) => ({ ...rows[row].at, [view.x]: i });
    this.add({ type: "heatmap", x, y, z, coloraxis: "coloraxis", hoverongaps: false }, source);
    for (const [name, status] of [["pending", PENDING], ["failed", FAILED]]) {
      if (view.variable === "status" || !rows.some((row) => x.some((_, i) => row.status(i) === status))) continue;
      const cover = rows.map((row) => x.map((_, i) => (row.status(i) === status ? 1 : null)));
      const colour = status === PENDING ? "#cccccc" : MARKS.failed.color, colorscale = [[0, colour], [1, colour]];
      this.add({ type: "heatmap", name, x, y, z: cover, colorscale, showscale: false, hoverongaps: false }, source);
    }
  }

  /** Rings around approximate values, and a row of the pending and failed cells along the bottom. */
  addMarks(rows) {
    const { view } = this, ys = view.heatMap && this.coordinates(view.colour);
    const tests = { approximate: (row, i) => row.isApproximate(i) && Number.isFinite(row.value(i)) };
    if (!view.heatMap) {
      tests.pending = (row, i) => row.status(i) === PENDING;
      tests.failed = (row, i) => row.status(i) === FAILED;
    }
    for (const [name, test] of Object.entries(tests)) {
      // Where marks would pile up, one stands for its neighbours.
      const across = view.heatMap ? Math.sqrt(MOST_MARKS) : Math.max(MOST_MARKS / rows.length, 60);
      const down = view.heatMap ? Math.min(across, rows.length) : name === "approximate" ? rows.length : 1;
      const points = new Map();
      rows.forEach((row, k) => {
        const band = Math.floor((k * down) / rows.length) * MOST_MARKS * 2;
        for (let i = 0; i < this.xs.length; i++) {
          if (test(row, i)) points.set(band + Math.floor((i * across) / this.xs.length), [row, i]);
        }
      });
      if (!points.size) continue;
      const found = [...points.values()], isRing = name === "approximate";
      const height = ([row, i]) => (ys ? ys[row.position] : isRing ? row.value(i) : name === "failed" ? 0.06 : 0.02);
      const trace = { type: "scatter", mode: "markers", name, marker: MARKS[name], ...(isRing ? {} : this.floor) };
      this.add({ ...trace, x: found.map(([, i]) => this.xs[i]), y: found.map(height) }, (point) => ({
        ...found[point][0].at,
        [view.x]: found[point][1],
      }));
    }
    for (const drop of [...this.drops].slice(0, MOST_MARKED_POINTS)) {
      const line = { color: "#555555", width: 1, dash: "dot" };
      this.add({ type: "scatter", mode: "lines", name: "drop", x: [drop, drop], y: [0, 1], line, hoverinfo: "skip", ...this.floor });
    }
  }

  emptyLayout(count, width) {
    const { store, view, variable } = this;
    this.columns = Math.max(Math.min(count === 4 ? 2 : count, 3, Math.floor(width / 300)), 1);
    this.rows = Math.ceil(count / this.columns);
    const fixed = variable.dims.filter((dim) => store.size(dim) > 1 && ![view.x, view.colour, view.panels].includes(dim));
    const slice = fixed.map((dim) => store.describe(dim, view.at[dim])).join(", ");
    const title = { text: literal(`${store.name}: ${variable.meaning}`), subtitle: { text: literal(slice) }, x: 0, xref: "paper", font: { size: 15 } };
    const colorbar = { title: { text: literal(view.logValue ? `log10 ${view.variable}` : view.variable), side: "right" }, thickness: 14, ...this.codes() };
    return {
      title,
      height: this.rows === 1 ? 480 : 150 + 270 * this.rows,
      margin: { t: 90, r: 20, b: 60, l: 70 },
      font: { family: "system-ui, sans-serif" },
      hovermode: "closest",
      legend: view.heatMap ? { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "top", yref: "container" } : {},
      coloraxis: { colorscale: "Viridis", colorbar },
      annotations: [],
    };
  }

  codes() {
    const { flags } = this.variable;
    return flags.length ? { tickvals: range(flags.length), ticktext: flags } : { exponentformat: "e" };
  }

  axisOf(dim, isLog) {
    const { store } = this, { labels } = store.dimensions[dim];
    if (store.hasText(dim)) return { tickvals: range(labels.length), ticktext: labels.map(literal) };
    const isShortAndWhole = labels.length <= 12 && labels.every(Number.isInteger);
    return { type: isLog ? "log" : "linear", exponentformat: "e", ...(isShortAndWhole ? { tickvals: labels } : {}) };
  }

  addAxes(panel, i, count) {
    const { store, view, columns, rows, layout } = this, column = i % columns, row = Math.floor(i / columns);
    const gapX = 0.07, gapY = 75 / (layout.height - 150);
    const part = (k, n, gap) => [(k * (1 + gap)) / n, Math.min(((k + 1) * (1 + gap)) / n - gap, 1)];
    const across = part(column, columns, gapX), up = part(rows - 1 - row, rows, gapY);
    const [own, floor] = [i + 1, count + i + 1].map((number) => (number > 1 ? number : ""));
    const common = { zeroline: false, showline: true, linecolor: "#888888", gridcolor: "#eeeeee", automargin: true };
    const title = (text, isShown) => ({ title: { text: isShown ? literal(text) : "" } });
    const y = view.heatMap ? this.axisOf(view.colour, false) : { type: view.logValue ? "log" : "linear", ...this.codes() };
    layout[`xaxis${own}`] = { ...common, ...this.axisOf(view.x, view.logX), ...title(view.x, i + columns >= count), domain: across, anchor: `y${own}` };
    layout[`yaxis${own}`] = { ...common, ...y, ...title(view.heatMap ? view.colour : view.variable, !column), domain: up, anchor: `x${own}` };
    layout[`yaxis${floor}`] = { overlaying: `y${own}`, anchor: `x${own}`, range: [0, 1], visible: false, fixedrange: true };
    Object.assign(this, { axes: { xaxis: `x${own}`, yaxis: `y${own}` }, floor: { yaxis: `y${floor}` }, drops: new Set() });
    if (view.panels) {
      const place = { xref: "paper", yref: "paper", x: (across[0] + across[1]) / 2, y: up[1], xanchor: "center", yanchor: "bottom" };
      layout.annotations.push({ text: literal(store.describe(view.panels, panel.position)), showarrow: false, ...place });
    }
  }

  whatIsLeftOut({ panels, allPanels, allLines }) {
    const { store, view } = this, notes = [];
    const some = (count, dim) => `${count} of the ${store.size(dim).toLocaleString("en")} values of ${dim}`;
    if (panels[0].rows.length < allLines) {
      notes.push(`The lines are for ${some(panels[0].rows.length, view.colour)}. A heat map shows them all.`);
    }
    if (panels.length < allPanels) {
      notes.push(`The panels are for ${some(panels.length, view.panels)}. A slider reaches them all.`);
    }
    if (this.undrawn) {
      notes.push(`${this.undrawn.toLocaleString("en")} of the values cannot be drawn, being infinite${view.logValue ? ", or 0 or less" : ""}.`);
    } else if (!this.drawn) {
      notes.push("No cell has a value here. Move a slider, or choose another variable.");
    }
    return notes;
  }
}
