"""Series for the tests of fits."""

from popdesign import Series


def rows(*counts, **options):
    return [Series(range(len(row)), row, **options) for row in counts]
