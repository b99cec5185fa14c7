"""Series for the tests of fits."""

from engine import Series


def rows(*counts, **options):
    return [Series(range(len(row)), row, **options) for row in counts]
