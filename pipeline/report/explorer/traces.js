// From a slice of a store to Plotly's traces.

const MOST_MARKED_POINTS = 60, MOST_MARKS = 1200, MOST_NOTED_TIES = 3;
const MARKS = {
  failed: { symbol: "x", color: "#c00000", size: 9 },
  pending: { symbol: "square-open", color: "#777777", size: 7 },
  approximate: { symbol: "circle-open", color: "#000000", size: 11 },
};
const COVERS = { failed: "#f4c7c3", pending: "#cccccc" };
const UNFINISHED = { failed: FAILED, pending: PENDING };
const JUMP = { color: "#555555", width: 1, dash: "dot" };
const SEQUENTIAL = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [230, 200, 30]];

function sequentialColour(share) {
  const place = share * (SEQUENTIAL.length - 1), i = Math.min(Math.floor(place), SEQUENTIAL.length - 2);
  return `rgb(${SEQUENTIAL[i].map((low, k) => Math.round(low + (place - i) * (SEQUENTIAL[i + 1][k] - low)))})`;
}

/** The least and the greatest of the rows' heights. */
function extent(rows) {
  let low = Infinity, high = -Infinity;
  for (const row of rows) for (const height of row.heights) if (height !== null) (low = Math.min(low, height)), (high = Math.max(high, height));
  return [low, high];
}

/** One drawing. Each trace has a function in `sources` that gives the position of any of its points. */
class Drawing {
  constructor(store, view, width) {
    Object.assign(this, { store, view, traces: [], sources: [], inLegend: new Set(), keys: new Map(), ties: new Set() });
    this.undrawn = this.drawn = 0;
    this.xs = this.coordinates(view.x);
    const slice = store.slice(view), { panels } = slice;
    for (const { rows } of panels) rows.forEach((row, k) => this.prepare(row, k, rows.length));
    const shown = (panel) => panel.rows.filter((row) => !row.isHidden);
    const strips = panels.map((panel) => (view.heatMap ? [] : this.stripOf(shown(panel))));
    const names = view.heatMap ? [] : panels[0].rows.map((row) => row.name).filter(Boolean);
    const stripRows = Math.max(...strips.map((strip) => strip.length));
    const frame = new Frame(store, view, { width, count: panels.length, stripRows, entries: [...names, "failed", "pending"] });
    const whole = extent(panels.flatMap(shown));
    panels.forEach((panel, i) => {
      this.axes = frame.addPanel(i, panel.position);
      if (view.heatMap) this.addHeatMap(panel.rows);
      else this.addLines(panel.rows, frame.sharesScale ? whole : extent(shown(panel)));
      this.addStrip(strips[i]);
      if (store.isMixed) this.addMarks("approximate", shown(panel), (row, k) => row.isApproximate(k) && row.values[k] !== null);
    });
    for (const [name, style] of this.keys) this.traces.push({ type: "scatter", name, x: [null], y: [null], showlegend: true, ...style });
    if (view.heatMap && view.logValue && this.drawn) Object.assign(frame.layout.coloraxis.colorbar, logTicks(...whole));
    this.layout = frame.layout;
    this.notes = [...this.whatIsLeftOut(slice), ...this.whatCoincides(), ...this.whatItRestsOn(panels.flatMap(shown))];
  }

  coordinates(dim) {
    return this.store.hasText(dim) ? range(this.store.size(dim)) : this.store.dimensions[dim].labels;
  }

  /** Give a row its name, its colour, its values with null for a gap, and their heights on the scale. */
  prepare(row, index, count) {
    const { store, view } = this, isFew = count <= store.colours.length || store.hasText(view.colour);
    row.name = view.colour ? store.describe(view.colour, row.position) : "";
    row.colour = isFew ? store.colours[index % store.colours.length] : sequentialColour(index / (count - 1));
    row.values = this.xs.map((_, i) => {
      const value = row.status(i) === OUTSIDE_GRID ? NaN : row.value(i);
      const canDraw = Number.isFinite(value) && (value > 0 || !view.logValue);
      this.drawn += canDraw;
      this.undrawn += !canDraw && !Number.isNaN(value);
      return canDraw ? value : null;
    });
    row.heights = view.logValue ? row.values.map((value) => (value === null ? null : Math.log10(value))) : row.values;
    // Labels have room between them, so their points stand side by side.
    row.shift = store.hasText(view.x) && !view.heatMap ? (index - (count - 1) / 2) * Math.min(0.1, 0.7 / count) : 0;
  }

  add(trace, source) {
    this.traces.push({ type: "scatter", hoverinfo: "none", showlegend: false, ...this.axes.own, ...trace });
    this.sources.push(source);
  }

  addLines(rows, [low, high]) {
    const { store, view } = this, jumps = new Set();
    const lines = rows.filter((row) => !row.isHidden && !store.hasText(view.x) && row.values.some((value) => value !== null));
    const { widths, groups } = tiesOf(lines.map((row) => row.heights), high - low);
    for (const group of groups) this.ties.add(group.map((k) => shortened(store.label(view.colour, lines[k].position), 12)).join(", "));
    for (const row of rows) this.addLine(row, widths[lines.indexOf(row)] ?? LINE_WIDTH, jumps);
    for (const jump of [...jumps].slice(0, MOST_MARKED_POINTS)) {
      this.add({ mode: "lines", name: "jump", x: [jump, jump], y: [0, 1], line: JUMP, hoverinfo: "skip", ...this.axes.span });
      this.keys.set("jump", { mode: "lines", line: JUMP });
    }
  }

  addLine(row, width, jumps) {
    const { store, view } = this, x = [], y = [], positions = [];
    let before;
    this.xs.forEach((here, i) => {
      if (row.status(i) === OUTSIDE_GRID) return;
      if (row.jumpsTo(i)) {
        const jump = view.logX ? Math.sqrt(before * here) : (before + here) / 2;
        x.push(jump), y.push(null), positions.push(i);
        if (!row.isHidden) jumps.add(jump);
      }
      if (row.status(i) === DONE) before = here;
      x.push(here + row.shift), y.push(row.values[i]), positions.push(i);
    });
    // A line of unfinished cells stays in the legend, which explains the colour of its marks.
    if (y.every((value) => value === null) && (store.isInner(view.colour) || positions.every((i) => row.status(i) === DONE))) return;
    const isMarked = x.length <= MOST_MARKED_POINTS, name = literal(row.name), color = row.colour;
    const mode = store.hasText(view.x) ? "markers" : isMarked ? "lines+markers" : "lines";
    const style = { name, legendgroup: name, meta: row.position, visible: row.isHidden ? "legendonly" : true, line: { color, width }, marker: { color, size: width + 4 } };
    const source = (point) => ({ ...row.at, [view.x]: positions[point] });
    const legend = { showlegend: Boolean(name) && !this.inLegend.has(name), legendrank: Math.round((999 * row.position) / store.size(view.colour)) };
    this.add({ mode, x, y, ...style, ...legend }, source);
    this.inLegend.add(name);
    // A line does not show a point that has no neighbour.
    const lone = isMarked ? [] : range(y.length).filter((k) => y[k] !== null && y[k - 1] == null && y[k + 1] == null);
    const shown = spread(lone.length, MOST_MARKS).map((k) => lone[k]);
    if (shown.length) this.add({ mode: "markers", x: shown.map((k) => x[k]), y: shown.map((k) => y[k]), ...style }, (point) => source(shown[point]));
  }

  addHeatMap(rows) {
    const { view } = this, map = { type: "heatmap", x: this.xs, y: this.coordinates(view.colour), hoverongaps: false };
    const source = ([row, i]) => ({ ...rows[row].at, [view.x]: i });
    this.add({ ...map, z: rows.map((row) => row.heights), coloraxis: "coloraxis" }, source);
    if (view.variable === "status") return;
    for (const [name, status] of Object.entries(UNFINISHED)) {
      if (!rows.some((row) => this.xs.some((_, i) => row.status(i) === status))) continue;
      const z = rows.map((row) => this.xs.map((_, i) => (row.status(i) === status ? 1 : null))), color = COVERS[name];
      this.add({ ...map, name, z, colorscale: [[0, color], [1, color]], showscale: false }, source);
      this.keys.set(name, { mode: "markers", marker: { symbol: "square", color, size: 11 } });
    }
    // A mark shows where a cell is smaller than a pixel.
    this.addMarks("failed", rows, (row, i) => row.status(i) === FAILED);
  }

  /** The strip has a row for the failed cells of each line, and one for its pending cells. */
  stripOf(rows) {
    const isOneCell = this.store.isInner(this.view.colour) || !this.view.colour;
    return Object.entries(UNFINISHED).flatMap(([name, status]) =>
      (isOneCell ? rows.slice(0, 1) : rows)
        .map((row) => ({ name, row, color: isOneCell ? MARKS[name].color : row.colour, points: range(this.xs.length).filter((i) => row.status(i) === status) }))
        .filter(({ points }) => points.length),
    );
  }

  addStrip(strip) {
    strip.forEach(({ name, row, color, points }, height) => {
      const shown = this.apart(points, Math.max(MOST_MARKS / strip.length, MOST_MARKED_POINTS));
      const trace = { mode: "markers", name, x: shown.map((i) => this.xs[i]), y: shown.map(() => height), marker: { ...MARKS[name], color } };
      this.add({ ...trace, ...this.axes.strip }, (point) => ({ ...row.at, [this.view.x]: shown[point] }));
      this.keys.set(name, { mode: "markers", marker: { ...MARKS[name], ...(color === row.colour && { color: "#333333" }) } });
    });
  }

  /** Marks on the values themselves. */
  addMarks(name, rows, test) {
    const { view } = this, ys = view.heatMap && this.coordinates(view.colour);
    const across = ys ? Math.sqrt(MOST_MARKS) : Math.max(MOST_MARKS / rows.length, MOST_MARKED_POINTS);
    const down = ys ? Math.min(across, rows.length) : rows.length, places = new Map();
    rows.forEach((row, k) => {
      for (const i of range(this.xs.length).filter((i) => test(row, i))) {
        places.set(Math.floor((k * down) / rows.length) * 2 * MOST_MARKS + this.bin(i, across), [row, i]);
      }
    });
    const found = [...places.values()], style = { mode: "markers", marker: MARKS[name] };
    if (!found.length) return;
    const points = { x: found.map(([row, i]) => this.xs[i] + row.shift), y: found.map(([row, i]) => (ys ? ys[row.position] : row.values[i])) };
    this.add({ name, ...points, ...style }, (point) => ({ ...found[point][0].at, [view.x]: found[point][1] }));
    this.keys.set(name, style);
  }

  /** Where marks would pile up, one stands for its neighbours. */
  apart(points, most) {
    return points.length <= most ? points : [...new Map(points.map((i) => [this.bin(i, most), i])).values()];
  }

  bin(i, count) {
    return Math.floor((i * count) / this.xs.length);
  }

  whatCoincides() {
    const groups = [...this.ties], listed = groups.slice(0, MOST_NOTED_TIES).map((values) => `${this.view.colour} = ${values}`);
    if (groups.length > listed.length) listed.push("others");
    return groups.length ? [`Lines lie on top of each other for ${listed.join("; and for ")}. The lower ones are drawn wider.`] : [];
  }

  /** A study's summary may leave some replicates out. */
  whatItRestsOn(rows) {
    const { store, view } = this, name = `${view.variable}_share`;
    if (!(name in store.variables)) return [];
    const shares = rows.map((row) => store.series(name, view.x, row.at)).map((series) => ({ heights: this.xs.map((_, i) => series.value(i)).filter(Number.isFinite) }));
    const [least] = extent(shares);
    return least < 1 ? [`Some fits are left out: a point here rests on as few as ${Math.floor(100 * least + 1e-6)}% of its replicates.`] : [];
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
