// Lines that would hide each other. Each is drawn wider than those that lie on it.

// Equal but for rounding, and nearer than about a pixel of the range that is drawn.
const EQUAL = 1e-6, NEAR = 0.004;
// In pixels: a lone line, what each line on top adds to it, and the most that all add.
const LINE_WIDTH = 2, WIDER = 3.5, MOST_WIDER = 16;

/** How much of line `a` lies under line `b`: "all", "part" or nothing. Null is a gap. */
function cover(a, b, pixel) {
  let isAll = true, isPart = false, wasEqual = false;
  for (let i = 0; i < a.length; i++) {
    const distance = a[i] === null || b[i] === null ? Infinity : Math.abs(a[i] - b[i]);
    const isEqual = distance <= EQUAL * Math.abs(a[i]), isLone = a[i - 1] == null && a[i + 1] == null;
    isPart ||= isEqual && (wasEqual || isLone);
    isAll &&= a[i] === null || isEqual || distance <= pixel;
    wasEqual = isEqual;
  }
  return isAll ? "all" : isPart ? "part" : null;
}

/** The width of each line, in the order of drawing, and the groups of lines that coincide throughout. */
function tiesOf(lines, span) {
  const depths = lines.map(() => 0), groups = lines.map((_, i) => [i]);
  for (let i = lines.length - 1; i >= 0; i--) {
    const covers = lines.map((other, j) => (j > i ? cover(lines[i], other, NEAR * span) : null));
    depths[i] = Math.max(0, ...covers.map((found, j) => (found ? depths[j] + 1 : 0)));
    const twin = covers.indexOf("all");
    if (twin >= 0) groups[i].push(...groups[twin].splice(0));
  }
  const step = Math.min(WIDER, MOST_WIDER / Math.max(...depths));
  return { widths: depths.map((depth) => LINE_WIDTH + step * depth), groups: groups.filter((group) => group.length > 1) };
}
