"""What the heading of a column says."""

import re

from engine import Calendar, InputError

TIME = {"time", "t", "date", "when", "datetime", "timestamp"}
TIME |= {"year", "yr", "month", "week", "day", "hour", "minute"}
COUNT = {"count", "n", "y", "abundance", "number", "individual", "population", "size"}
SERIES = {"series", "id", "replicate", "rep", "path", "group", "species", "treatment"}
SERIES |= {"site", "plot", "colony", "island", "location", "station", "patch"}
DERIVED = {"total", "sum", "mean", "average", "se", "sd", "error", "lower", "upper"}
# The columns of a field sheet that guide whoever counts, and that a fit ignores.
GUIDANCE_COLUMNS = ("earliest", "latest", "note")


def unit_in(name: str) -> str | None:
    """The unit that a column's name gives, as 'year' and 'time (days)' do."""
    found = re.search(r"(?<![a-z])(year|month|week|day|hour|minute)s?(?![a-z])", name.lower())
    return f"{found[1]}s" if found else None


def calendar_in(name: str) -> Calendar | None:
    """The calendar that a column's name gives, as 'date (weeks since 2027-03-01)' does."""
    found = re.search(r"([a-z]+?)[\W_]*since[\W_]*(\d{4})\D?(\d\d)\D?(\d\d)", name.lower())
    try:
        return Calendar("-".join(found.groups()[1:]), found[1]) if found else None
    except InputError:
        return None


def keyword(name: str) -> str:
    """A column's name in lower case and in the singular, without its unit."""
    plain = re.sub(r"\s*[(\[].*|[ _](years|weeks|days|hours|minutes)$|[:.]$", "", name.lower())
    return plain if plain in SERIES else plain.removesuffix("s")
