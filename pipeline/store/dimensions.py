"""The names of a store's dimensions, none of which may be an argument of xarray's `sel`.

`sel(method="exact")` selects nothing, and returns everything without a word. Sweep files, cells
and journals use the names of the axes.
"""

from collections.abc import Collection

_ARGUMENTS, _SUFFIX = ("indexers", "method", "tolerance", "drop"), "_asked"


def dimension_of(axis: str) -> str:
    """The dimension of the results that an axis of the grid has."""
    return axis + _SUFFIX * (axis in _ARGUMENTS)


def axis_of(dimension: str) -> str:
    """The name of a dimension in sweep files and in cells."""
    axis = dimension.removesuffix(_SUFFIX)
    return axis if axis in _ARGUMENTS else dimension


def new_names(axes: Collection[str], kind: str) -> dict[str, str]:
    """Those dimensions of a store of formats 1 to 3 that have another name in format 4."""
    names = {"drop": "drop_number"} if kind == "drops" else {}
    return names | {axis: dimension_of(axis) for axis in axes if axis in _ARGUMENTS}
