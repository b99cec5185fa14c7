// A store's numbers in the page, and the cells that a choice of controls picks from them.

const PENDING = 0, DONE = 1, FAILED = 2, OUTSIDE_GRID = 3;
// More would be neither legible nor quick.
const MOST_LINES = 20, MOST_PANELS = 12;

function decoded(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

async function unpack(text) {
  const stream = new Blob([decoded(text)]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** The doubles whose leading bytes are given, rank by rank. */
async function unpackNumbers(text, ranks) {
  const packed = await unpack(text), count = packed.length / ranks;
  const bytes = new Uint8Array(8 * count);
  for (let rank = 0; rank < ranks; rank++) {
    for (let i = 0; i < count; i++) bytes[8 * i + 8 - ranks + rank] = packed[rank * count + i];
  }
  return new Float64Array(bytes.buffer);
}

const range = (count) => Array.from({ length: count }, (_, i) => i);

/** At most so many of the positions 0 to count - 1, evenly spread, with both ends. */
const spread = (count, most) =>
  count <= most ? range(count) : range(most).map((i) => Math.round((i * (count - 1)) / Math.max(most - 1, 1)));

const shortened = (value, digits) =>
  typeof value === "string" || !Number.isFinite(value) ? String(value) : String(+value.toPrecision(digits));

class Store {
  static async load(data) {
    for (const variable of [data.approximate, ...Object.values(data.variables)]) {
      variable.values = await unpackNumbers(variable.packed, data.bytes);
      delete variable.packed;
    }
    for (const [dim, packed] of Object.entries(data.jumps)) data.jumps[dim] = await unpack(packed);
    return Object.assign(new Store(), data, { status: data.variables.status.values });
  }

  size(dim) {
    return dim ? this.dimensions[dim].labels.length : 1;
  }

  label(dim, position) {
    return this.dimensions[dim].labels[position];
  }

  /** Whether the dimension lies within a cell, as the visits do. */
  isInner(dim) {
    return dim in this.dimensions && !this.axes.includes(dim);
  }

  hasText(dim) {
    return typeof this.label(dim, 0) === "string";
  }

  describe(dim, position) {
    return `${dim} = ${shortened(this.label(dim, position), 12)}`;
  }

  /** The flat position, in an array over these dimensions, of a position along each. */
  offset(dims, at) {
    return dims.reduce((offset, dim) => offset * this.size(dim) + (at[dim] ?? 0), 0);
  }

  stride(dims, dim) {
    return dims.includes(dim) ? this.offset(dims, { [dim]: 1 }) : 0;
  }

  /** A number as people read it. A code is given by its meaning. */
  text(variable, value) {
    return Number.isNaN(value) ? "" : (variable.flags[value] ?? shortened(value, 8));
  }

  /** One variable along `x`, with the state of each value's cell. */
  series(name, x, at) {
    const along = ({ dims }) => {
      const first = this.offset(dims, { ...at, [x]: 0 }), stride = this.stride(dims, x);
      return (i) => first + i * stride;
    };
    const variable = this.variables[name];
    const [own, cell, marked] = [variable, this.variables.status, this.approximate].map(along);
    const hasMarks = this.approximate.dims.every((dim) => variable.dims.includes(dim));
    const jumps = name === "times" ? this.jumps[x] : undefined;
    return {
      at,
      value: (i) => variable.values[own(i)],
      status: (i) => this.status[cell(i)],
      isApproximate: (i) => hasMarks && this.approximate.values[marked(i)] === 1,
      jumpsTo: (i) => Boolean(jumps?.[own(i)]),
    };
  }

  /** The positions along `dim` that have cells of the grid, and those of them that there is room for. */
  occupied(view, dim, other, most) {
    const first = this.offset(this.axes, { ...view.at, [view.x]: 0, [dim]: 0, [other]: 0 });
    const [own, across, along] = [dim, other, view.x].map((name) => this.stride(this.axes, name));
    const [rows, columns] = [across ? this.size(other) : 1, along ? this.size(view.x) : 1];
    const counts = range(this.size(dim)).map((position) => {
      let count = 0;
      for (let j = 0; j < rows; j++) {
        for (let i = 0; i < columns; i++) count += this.status[first + position * own + j * across + i * along] !== OUTSIDE_GRID;
      }
      return count;
    });
    const all = range(counts.length).filter((position) => counts[position]);
    // In a grid of several blocks, a few positions can have most of the cells.
    const usual = Float64Array.from(all, (position) => counts[position]).sort()[(all.length - 1) >> 1];
    const some = (positions, count) => spread(positions.length, count).map((k) => positions[k]);
    const full = some(all.filter((position) => counts[position] > 2 * usual), most);
    const others = some(all.filter((position) => counts[position] <= 2 * usual), most - full.length);
    return { count: all.length, shown: all.length ? [...full, ...others].sort((a, b) => a - b) : [0] };
  }

  /** The series of each panel, and how many lines and panels there could be. A heat map has a series for each row. */
  slice(view) {
    const lines = view.heatMap ? { count: 0, shown: range(this.size(view.colour)) } : this.occupied(view, view.colour, view.panels, MOST_LINES);
    const { count, shown } = this.occupied(view, view.panels, view.colour, MOST_PANELS);
    const series = (panel, row) => this.series(view.variable, view.x, { ...view.at, [view.panels]: panel, [view.colour]: row });
    const rows = (panel) => lines.shown.map((row) => ({ position: row, isHidden: view.hidden.has(row), ...series(panel, row) }));
    return { panels: shown.map((panel) => ({ position: panel, rows: rows(panel) })), allPanels: count, allLines: lines.count };
  }
}
