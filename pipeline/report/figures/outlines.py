"""The outline of a confidence region, from the points that were sampled in it."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from popdesign.engine.arrays import Floats

# A side of an outline is at most so many times the distance to a point's neighbour of this rank.
# Longer sides would bridge the hollow of a curved region, and shorter ones would fray its edge.
_LONGEST_SIDE = 3.0
_NEIGHBOUR = 20


def draw_region(axes: Axes, points: Floats, colour: str, label: str) -> None:
    """Shade and outline the area that these points fill. Too few for that are drawn as they are."""
    if len(points) <= _NEIGHBOUR or np.linalg.matrix_rank(points - points[0]) < 2:
        axes.plot(*points.T, ".", color=colour, markersize=2.5, label=label)
        return
    loops = (Path(points[[*loop, loop[0]]], closed=True) for loop in _outline(points))
    shade = to_rgba(colour, 0.15)
    axes.add_patch(PathPatch(Path.make_compound_path(*loops), fc=shade, ec=colour, label=label))
    axes.autoscale_view()


def _outline(points: Floats) -> list[list[int]]:
    """The loops around an alpha shape: a triangulation without its triangles over empty space."""
    from scipy.spatial import Delaunay, KDTree

    whitened = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    spacing = KDTree(whitened).query(whitened, [_NEIGHBOUR])[0][:, 0]
    corners = Delaunay(whitened).simplices  # anticlockwise
    sides = np.stack([corners, np.roll(corners, -1, axis=1)], axis=-1)
    lengths = np.linalg.norm(whitened[sides[..., 0]] - whitened[sides[..., 1]], axis=-1)
    kept = sides[(lengths <= _LONGEST_SIDE * spacing[sides].mean(axis=-1)).all(axis=1)]
    directed = set(map(tuple, kept.reshape(-1, 2).tolist()))
    following, loops = defaultdict(list), []
    for start, end in sorted(directed):
        if (end, start) not in directed:
            following[start].append(end)
    for start in list(following):
        while following[start]:
            loops.append(loop := [start])
            while (corner := following[loop[-1]].pop()) != start:
                loop.append(corner)
    return loops
