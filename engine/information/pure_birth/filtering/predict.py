"""The law of the next count, P(y) = sum over D of alpha(D) K(D, y), with its derivatives.

K depends on lam and the times only through the log of its yield, and its derivative in that is
D (K(D + 1, y) - K(D, y)). Applied to alpha instead, this is a *flow* from each D to the next, and
K itself needs no derivatives.
"""

from engine.arrays import Floats
from engine.compiled.jit import in_place, inline
from engine.compiled.simd import PACK, Pack, if_above, load, pack, ramp, store, total
from engine.information.pure_birth.filtering import fourier as spectrum
from engine.information.pure_birth.filtering.filter_state import Belief, Prediction, Scratch
from engine.information.pure_birth.filtering.hidden_chain import Count
from engine.information.pure_birth.filtering.jets import check_room, whole_packs
from engine.information.pure_birth.filtering.table import Table, multiply, suits_table

_TABLE_ROUNDING = 2e-14
# Over how many of the table's columns a geometric tail can fall by a factor of e.
_LONGEST_TAIL = 15.0


@in_place
def predict(
    count: Count, table: Table, belief: Belief, cut: float, scratch: Scratch, out: Prediction
) -> None:
    """Chances below `cut` may be left out."""
    lanes = count.lanes + (0 if count.is_last else 2)
    if suits_table(count, belief):
        out.cut = max(cut / min(1 + count.odds, _LONGEST_TAIL), 5 * table.cut)
        out.rounding = _TABLE_ROUNDING * (1 + 0.1 * belief.least / (1 + table.origin) ** 0.5)
        pitch = whole_packs(belief.size + 2)
        _flow(count, belief, scratch, pitch)
        _mix(count, scratch, pitch)
        multiply(count, table, belief, scratch, lanes, out)
    else:
        out.cut, out.rounding = max(cut, spectrum.LEAST_CUT), spectrum.ROUNDING
        grid = spectrum.choose_grid(count, belief, out.cut)
        pitch = 2 * whole_packs(grid.harmonics)
        check_room(lanes * pitch)
        spectrum.transform(count, belief, grid, scratch.plain, scratch.flowed, pitch)
        _mix(count, scratch, pitch)
        spectrum.synthesise(count, belief.least, grid, scratch.mixed, lanes, pitch, out)


@inline
def own_information(law: Prediction, lanes: int, out: Floats) -> None:
    """The sum of P'^2 / P, followed by its slope along each direction."""
    jets, pitch, squares = law.jets, law.pitch, pack(0.0)
    for j in range(0, law.size, PACK):
        chance, slope = load(jets, j), load(jets, pitch + j)
        squares = squares + if_above(chance, law.cut, slope / chance * slope)
    out[0] = total(squares)
    for c in range(2, lanes, 2):
        terms = pack(0.0)
        for j in range(0, law.size, PACK):
            chance = load(jets, j)
            score = if_above(chance, law.cut, load(jets, pitch + j) / chance)
            terms += score * (
                2 * load(jets, (c + 1) * pitch + j) - score * load(jets, c * pitch + j)
            )
        out[c // 2] = total(terms)


@inline
def means(count: Count, least: int, law: Prediction, column: int) -> tuple[float, float]:
    """Given the count in `column`: by how much the mean of D exceeded it, and the mean after it."""
    at, scale = count.lanes * law.pitch + column, 1 / law.jets[column]
    offset = max(law.jets[at] * scale, 0.0)
    before = least + offset
    after = (1 + count.odds) * (
        before + count.odds / count.expected * law.jets[at + law.pitch] * scale
    )
    return float(least - int(law.counts[column])) + offset, max(after, before)


@inline
def _flow(count: Count, belief: Belief, scratch: Scratch, pitch: int) -> None:
    """What `spectrum.transform` gives, but over D."""
    lanes = count.lanes
    for i in range(0, pitch, PACK):
        seen = belief.least + i + ramp()
        for c in range(lanes):
            here = _entries(belief, c, i, 0)
            store(scratch.plain, c * pitch + i, here)
            store(
                scratch.flowed, c * pitch + i, (seen - 1) * _entries(belief, c, i, 1) - seen * here
            )
        if not count.is_last:
            store(scratch.plain, lanes * pitch + i, (i + ramp()) * load(scratch.plain, i))
        if lanes > 2:
            below = (seen - 2) * _entries(belief, 0, i, 2) - (seen - 1) * _entries(belief, 0, i, 1)
            twice = (seen - 1) * below - seen * load(scratch.flowed, i)
            store(scratch.flowed, lanes * pitch + i, twice)


@inline
def _entries(belief: Belief, lane: int, start: int, lag: int) -> Pack:
    """A pack of one lane from `start - lag`, with zeros before the lane begins."""
    entries = load(belief.jets, lane * belief.pitch + start - lag)
    return if_above(start + ramp(), lag - 0.5, entries)


@inline
def _mix(count: Count, scratch: Scratch, pitch: int) -> None:
    """The chain rule: the weights of K for each lane of the prediction."""
    plain, flowed, out = scratch.plain, scratch.flowed, scratch.mixed
    rate, lanes = count.log_yield, count.lanes
    for i in range(0, pitch, PACK):
        flow = load(flowed, i)
        store(out, i, load(plain, i))
        store(out, pitch + i, load(plain, pitch + i) + rate[1] * flow)
        for c in range(2, lanes, 2):
            at = c * pitch + i
            moved = load(flowed, pitch + i) + rate[1] * load(flowed, lanes * pitch + i)
            mixed = rate[1] * load(flowed, at) + rate[c] * moved + rate[c + 1] * flow
            store(out, at, load(plain, at) + rate[c] * flow)
            store(out, at + pitch, load(plain, at + pitch) + mixed)
        if not count.is_last:
            store(out, lanes * pitch + i, load(plain, lanes * pitch + i))
            store(out, (lanes + 1) * pitch + i, flow)
