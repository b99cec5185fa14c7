"""The counts of four sites, in each layout of a file."""

import numpy as np

from tests.support.counts import text_of

YEARS = range(2031, 2037)
SITES = {
    "East": [41, 44, 50, 49, 57, 60],
    "West": [120, 111, 104, 101, 90, 88],
    "Moor": [63, 71, 66, 75, 70, 82],
    "Fen": [35, 31, 38, 30, 36, 29],
}
EAST = SITES["East"]


def sums(*names):
    return np.sum([SITES[name] for name in names], axis=0).tolist()


def counts_of(counts):
    return {one.name: one.counts.tolist() for one in counts}


def wide(columns):
    return text_of(",".join(["year", *columns]), zip(YEARS, *columns.values(), strict=True))


def across(columns):
    header = ",".join(["site", *map(str, YEARS)])
    return text_of(header, ([name, *row] for name, row in columns.items()))


def long(columns):
    rows = ((x, *pair) for x, row in columns.items() for pair in zip(YEARS, row, strict=True))
    return text_of("site,year,count", rows)
