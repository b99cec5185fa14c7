"""Results as tables: a DataFrame, a Dataset, and the display of a notebook."""

import html
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from pandas import DataFrame

# How a notebook shows a table. It leaves out the middle of a larger one.
_STYLE = {"max_rows": 40, "max_cols": 20, "border": 0, "na_rep": ""}


class Display(NamedTuple):
    """What a notebook shows of a result. All of it is plain text."""

    title: str
    tables: list["DataFrame"]
    notes: Iterable[str] = ()


class Tabular:
    """A result that gives a table, and shows as one in a notebook."""

    def to_dataframe(self) -> "DataFrame":
        """Return the result as a pandas DataFrame."""
        raise NotImplementedError

    def to_dataset(self) -> Any:
        """Return `to_dataframe` as an xarray Dataset, with a dimension for each index."""
        return self.to_dataframe().to_xarray()

    def _display(self) -> Display:
        return Display(type(self).__name__, [self.to_dataframe()])

    def _repr_html_(self) -> str:
        title, tables, notes = self._display()
        parts = [
            f"<p><strong>{html.escape(title)}</strong></p>",
            *(t.to_html(float_format="{:.5g}".format, **_STYLE) for t in tables),
            *(f"<p>{html.escape(note[:1].upper() + note[1:])}</p>" for note in notes),
        ]
        # The classes keep a notebook from typesetting a user's $text$.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def table(columns: Mapping[str, Any], **index: Iterable[Any]) -> "DataFrame":
    """A DataFrame with a row for each combination of the labels in `index`."""
    import pandas as pd

    rows = pd.MultiIndex.from_product(list(map(list, index.values())), names=list(index))
    return pd.DataFrame(dict(columns), rows if len(index) > 1 else rows.get_level_values(0))


def parameter_table(**columns: Mapping[str, float | None]) -> "DataFrame":
    """A DataFrame with a row for each name. None becomes NaN."""
    names = list(next(iter(columns.values())))
    values = {column: [x[name] for name in names] for column, x in columns.items()}
    return table(values, parameter=names).astype(float)


def ends_of(intervals: Mapping[str, tuple[float, float]]) -> dict[str, dict[str, float]]:
    """Intervals as the columns 'low' and 'high'."""
    return {end: {n: x[i] for n, x in intervals.items()} for i, end in enumerate(("low", "high"))}
