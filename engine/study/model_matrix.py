"""From formulas and each visit's covariates, to effects and the values that they act through."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from popdesign.engine.arrays import Floats
from popdesign.engine.errors import InputError, spelling
from popdesign.engine.observation.series import Visits
from popdesign.engine.study.description import Covariate
from popdesign.engine.study.formulas import FACTOR, HILL, STEP, TIME, Factor, Formula
from popdesign.engine.study.parameters import Effect, Hill

_MOST_COEFFICIENTS = 60  # Each costs a derivative of the likelihood.


class ModelMatrix(NamedTuple):
    """What a population's effects act through: step functions of time, and values by visit."""

    in_time: dict[str, Covariate]
    at_counts: dict[str, Floats]


class _Rows(NamedTuple):
    """The visits of all series, with a further row wherever a step falls between two."""

    visits: Visits
    series: Any
    is_visit: Any

    def needed(self, role: str) -> Any:
        """The rows whose covariates matter for a rate, for a count, or for the start."""
        if role == "count":
            return self.is_visit & ~np.isnan(self.visits.counts)
        if role == "start":
            return np.diff(self.series, prepend=-1) > 0
        is_followed = np.append(
            (np.diff(self.visits.times) > 0) & (np.diff(self.series) == 0), False
        )
        is_lone = np.bincount(self.series, is_followed) == 0
        return is_followed | (is_lone[self.series] & self.needed("start"))


def model_matrices(
    formulas: Sequence[Formula], roles: Mapping[str, str], every: Sequence[Visits]
) -> tuple[list[Effect], list[ModelMatrix], dict[str, Floats]]:
    """The effects, each series' matrix, and the values that each of its columns takes.

    `roles` says of each parameter whether it is that of a 'rate', a 'count' or the 'start'.
    """
    steps = sorted({x.setting for one in formulas for x in one.factors if x.kind == STEP})
    rows = _joined(every, steps)
    effects, matrices = list[Effect](), [ModelMatrix({}, {}) for _ in every]
    taken, ends = dict[str, Floats](), np.flatnonzero(np.diff(rows.series)) + 1
    for formula in formulas:
        is_needed = rows.needed(role := roles[formula.parameter])
        try:
            own, columns = _expanded(formula, rows, is_needed)
        except InputError as error:
            raise InputError(f"formula {formula.text!r}: {error}") from None
        effects += own
        for name, values in columns.items():
            taken[f"{formula.parameter}:{name}"] = values[is_needed]
            parts = (
                np.split(x, ends) for x in (values, rows.visits.times, is_needed, rows.is_visit)
            )
            for matrix, part, times, is_used, is_visit in zip(matrices, *parts, strict=True):
                if role == "count":
                    matrix.at_counts[name] = part[is_visit]
                elif role == "rate" or name not in matrix.in_time:
                    # The last value is kept for forecasts.
                    is_used = is_used | (role == "rate") & np.append(np.diff(times) > 0, True)
                    steps_of = Covariate(part[is_used].tolist(), times[is_used][1:].tolist())
                    matrix.in_time[name] = steps_of
    return effects, matrices, taken


def _joined(every: Sequence[Visits], steps: Sequence[float]) -> _Rows:
    names = [name for name in every[0].columns if all(name in one.columns for one in every)]
    clocks = [
        name for name in names if all(np.array_equal(x.columns[name], x.times) for x in every)
    ]
    parts, flags = [], []
    for one in every:
        more = [at for at in steps if at not in one.times]
        order = (times := np.append(one.times, more)).argsort(kind="stable")
        is_visit = order < len(one.times)
        part = one.take((is_visit.cumsum() - 1).clip(0))
        parts.append(
            part._replace(times=times[order], counts=np.where(is_visit, part.counts, np.nan))
        )
        flags.append(is_visit)
    times = np.concatenate([part.times for part in parts])
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in names}
    visits = Visits(
        times,
        np.concatenate([part.counts for part in parts]),
        [place for part in parts for place in part.places],
        {TIME: times} | columns | dict.fromkeys(clocks, times),
    )
    series = np.arange(len(parts)).repeat([len(part.times) for part in parts])
    return _Rows(visits, series, np.concatenate(flags))


def _expanded(formula: Formula, rows: _Rows, is_needed: Any) -> tuple[list[Effect], dict[str, Any]]:
    """formulaic sees each factor as a column f0, f1, ..., with numbers for its levels."""
    import pandas as pd
    from formulaic import model_matrix

    if not formula.terms:
        return [], {}
    factors, frame = formula.factors, dict[str, Any]()
    levels, doses = dict[int, list[str]](), dict[str, Floats]()
    for i, factor in enumerate(factors):
        values = _values(factor, rows, is_needed)
        if factor.kind == FACTOR or values.dtype == object:
            codes, levels[i] = _coded(factor, values, is_needed)
            values = pd.Categorical(codes, range(len(levels[i])))
        elif factor.kind == HILL:
            doses[factor.text], values = values, np.ones(len(values))
        frame[f"f{i}"] = values
    numbers = {factor.text: f"f{i}" for i, factor in enumerate(factors)}
    terms = {":".join(numbers[x.text] for x in term): term for term in formula.terms}
    for term in terms.values():
        sizes = (len(levels.get(int(numbers[x.text][1:]), [""])) for x in term)
        if (size := int(np.prod([*sizes]))) > _MOST_COEFFICIENTS:
            raise InputError(
                f"{_text(term)} has {size:,} levels, and the limit is {_MOST_COEFFICIENTS}. Leave "
                "it out, as a fit finds by itself whether years or populations differ."
            )
    matrix = model_matrix(" + ".join(terms), pd.DataFrame(frame), context={})

    def shown(found: re.Match[str]) -> str:
        factor = factors[i := int(found[1])]
        name = factor.variables[0] if factor.kind == FACTOR else factor.text
        return f"{name}[{levels[i][int(found[2])]}]" if found[2] else name

    effects, columns = [], {f"dose of {name}": x for name, x in doses.items()}
    for key, _, own in matrix.model_spec.structure[1:]:
        term = terms[str(key)]
        if len(hills := [x.text for x in term if x.kind == HILL]) > 1:
            raise InputError(f"{_text(term)} multiplies two responses. Keep one.")
        hill = Hill(f"{formula.parameter}:{hills[0]}", f"dose of {hills[0]}") if hills else None
        for column in own:
            name = re.sub(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?", shown, column)
            effects.append(Effect(formula.parameter, name, hill=hill, term=_text(term)))
            columns[name] = matrix[column].to_numpy(float)
    return effects, columns


def _text(term: Sequence[Factor]) -> str:
    return ":".join(factor.text for factor in term)


def _values(factor: Factor, rows: _Rows, is_needed: Any) -> Any:
    """Numbers, or words as objects."""
    is_plain = factor.kind in ("", FACTOR) and isinstance(factor.node, ast.Name)
    columns = {}
    for word in factor.variables:
        known = [name for name in rows.visits.columns if not name.startswith("the ")]
        name = word if word in rows.visits.columns else spelling(word, known, "covariate")
        columns[word] = _filled(name, rows, is_needed, is_plain, factor.kind == FACTOR)
    values = factor.evaluate(columns)
    if values.dtype != object:
        is_bad = ~np.isfinite(values) | ((values < 0) & (factor.kind == HILL))
        for row in np.flatnonzero(is_bad & is_needed)[:1].tolist():
            given = ", ".join(f"{name} is {x[row]:g}" for name, x in columns.items())
            raise InputError(
                f"{rows.visits.places[row]}: {given}, where {factor.text} has no value. Correct "
                "it, or change the term."
            )
        values = np.where(is_bad, 0, values)
    return values


def _filled(name: str, rows: _Rows, is_needed: Any, may_be_words: bool, is_factor: bool) -> Any:
    """A column in which each visit without a count and a value has that of the visit before."""
    column, places = rows.visits.columns[name], rows.visits.places
    is_given = np.array([x is not None and x == x for x in column.tolist()], bool)
    is_lacking = ~is_given & is_needed & ~np.isnan(rows.visits.counts)
    is_lacking |= np.bincount(rows.series, is_given)[rows.series] == 0
    for row in np.flatnonzero(is_lacking)[:1].tolist():
        raise InputError(f"{places[row]}: {name} is missing. Give it, or leave the row out.")
    given = np.flatnonzero(is_given)
    nearest = (is_given.cumsum() - 1).clip(0)
    nearest += rows.series[given[nearest]] < rows.series
    column = column[given[nearest]]
    are_numbers = np.array([isinstance(x, Real | np.bool_) for x in column.tolist()])
    if are_numbers.all():
        return column.astype(float)
    if not is_factor and (are_numbers.mean() > 0.5 or not may_be_words):
        row = int(are_numbers.argmin())
        raise InputError(
            f"{places[given[nearest[row]]]}: {name} is {column[row]!r}, which is no number. "
            f"Correct it, or write C({name}) to take each value as a level."
        )
    return column.astype(object)


def _coded(factor: Factor, values: Any, is_needed: Any) -> tuple[list[int], list[str]]:
    """The levels are in natural order, whatever that of the rows, and ignore the letter case."""

    def word(value: Any) -> str:
        return f"{value:.15g}" if isinstance(value, Real) else str(value).strip()

    def order(key: str) -> Any:
        parts = re.split(r"((?:^-)?\d+\.?\d*)", key)
        return [float(x) if i % 2 else x for i, x in enumerate(parts)]

    words = [word(value) for value in values.tolist()]
    spelt = {x.casefold(): x for x in sorted(itertools.compress(words, is_needed))}
    levels = [spelt[key] for key in sorted(spelt, key=order)]
    if len(levels) < 2:
        raise InputError(
            f"{factor.text} is always {levels[0]!r}, so it has no effect. Leave it out."
        )
    if factor.setting is not None:
        first = spelling(word(factor.setting), levels, f"level of {factor.variables[0]}:")
        levels.sort(key=lambda level: level != first)
    numbers = {level.casefold(): i for i, level in enumerate(levels)}
    return [numbers.get(x.casefold(), 0) for x in words], levels
