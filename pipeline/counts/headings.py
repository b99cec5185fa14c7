"""What the heading of a column says."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from popdesign.engine.dates import Calendar
from popdesign.engine.errors import InputError
from popdesign.pipeline.counts.cells import are_seasons, is_date, season_start

TIME = {"time", "t", "date", "when", "datetime", "timestamp"}
TIME |= {"year", "yr", "month", "week", "day", "hour", "minute"}
COUNT = {"count", "n", "y", "abundance", "number", "individual", "population", "size"}
SERIES = {"series", "id", "replicate", "rep", "path", "group", "species", "treatment"}
SERIES |= {"site", "plot", "colony", "island", "location", "station", "patch"}
# These name a series only where the times would otherwise repeat. Vessels are numbered anew within
# each treatment, so another column that splits them is a treatment.
VESSEL = {"replicate", "rep", "well", "flask", "tube", "vial", "jar", "tank", "cage", "culture"}
FACTOR = VESSEL | {"dose", "concentration", "conc", "strain", "genotype", "clone", "condition"}
FACTOR |= {"plate", "block", "sex", "transect", "quadrat", "route", "region", "state", "country"}
# So do places, but only as a whole heading: `ponds` and `pond depth` are measurements.
_PLACES = {"pond", "lake", "pool", "stream", "river", "reach", "marsh", "reef", "beach", "lek"}
_PLACES |= {"field", "meadow", "wood", "forest", "farm", "reserve", "roost", "herd", "hive"}
_PLACES |= {"locality", "place", "enclosure", "pen", "mesocosm", "dish", "bottle", "chamber"}
PART_OF_YEAR = {"quarter", "qtr", "season", "jday", "doy", "yday", "julian", "wk"}
RECOUNT = {"visit", "survey", "pass", "observer", "obs", "occasion", "round", "recount", "counter"}
SUMMARY = {"total", "sum", "mean", "average"}
ERRORS = {"se", "sd", "error"}
DERIVED = SUMMARY | ERRORS | {"lower", "upper"}
EFFORT = {"effort", "trapnight", "trap", "net"}
RELEASES = {"release", "released", "added", "stocked", "introduced", "translocated"}
RELEASES |= {"removed", "removal", "culled", "harvested", "harvest"}
# The columns of a field sheet that guide whoever counts, and that a fit ignores.
GUIDANCE_COLUMNS = ("earliest", "latest", "note")

_CODES = {"id", "code", "name", "no"}
_ELAPSED = {"elapsed", "duration", "age", "timepoint", "dpi", "hpi", "h", "hr", "hrs"}
_MEASURED = {"rain", "rainfall", "precip", "precipitation", "snowfall", "temp", "temperature"}
_MEASURED |= {"humidity", "wind", "salinity", "ph", "ndvi", "nao", "od"}
_MEASURED |= {"area", "effort", "depth", "elevation", "altitude"}
_MEASURED |= {"lat", "latitude", "lon", "long", "longitude"}
_QUALIFIERS = {"min", "max", "mean", "avg", "annual", "winter", "spring", "summer", "autumn"}
_QUALIFIERS |= {"air", "water", "sea", "speed", "index", "total", "c", "f", "m"}
_MEASURES = re.compile(r"[\W_](mm|cm|km|km2|m2|ha|kg|degc|pct|percent)\W*$|[%°]|^od\d{3}$")
_UNITS = {
    "years": ("year", "yr", "yrs", "y"),
    "months": ("month", "mo"),
    "weeks": ("week", "wk", "wks"),
    "days": ("day", "d"),
    "hours": ("hour", "hr", "hrs", "h"),
    "minutes": ("minute", "min", "mins"),
    "seconds": ("second", "sec", "secs", "s"),
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in (unit, *words)}
_YEAR = re.compile(r"([^\d]*?)((?:1[89]|20)\d\d)(?:\.0|_\d|[a-z])?")
_RECOUNT_SUFFIX = re.compile(rf"(?<=\d)[ _.]?({'|'.join(sorted(RECOUNT))}|count)[ _.]?\d+$")
_NUMBERED = re.compile(r"([a-z]*)[ _.]?(\d+(?:\.\d+)?)[ _]?([a-z]*)")


class TimeHeadings(NamedTuple):
    """Columns that are headed by their times.

    Attributes:
        times: The text of the time for each position.
        unit: The unit, if the headings give it.
        strays: The positions of other headings that look like times, but are of another form.
        parallel: The positions of other series of headings for the same times, by their prefix.
    """

    times: dict[int, str]
    unit: str | None
    strays: list[int]
    parallel: dict[str, list[int]]


def keyword(name: str) -> str:
    """A column's name in lower case and in the singular, without its unit."""
    plain = re.sub(r"[(\[].*|[ _](years|weeks|days|hours|minutes)$|[:.]$", "", name.lower()).strip()
    return plain if plain in SERIES | RECOUNT else plain.removesuffix("s")


def words(name: str) -> list[str]:
    """The words and numbers of a name such as 'Time_h' or 'siteID', in lower case."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def mentions(name: str, keywords: set[str]) -> bool:
    """Whether one of a name's words is a keyword, or its plural."""
    return any({word, word.removesuffix("s")} & keywords for word in words(name))


def suggests_time(name: str) -> bool:
    """Whether a name is like 'Time_h', 'survey year' or 'Elapsed', and unlike 'T1' or 'H2'."""
    parts = words(name)
    if any(part.isdecimal() for part in parts) or mentions(name, {"count", "per"}):
        return False
    return mentions(name, (TIME | _ELAPSED) - {"t", "h"}) or (
        parts[:1] in (["t"], ["h"]) and set(parts[1:]) <= _UNIT_OF.keys()
    )


def is_series_code(name: str) -> bool:
    """Whether a name is like 'siteID' or 'plot name'."""
    parts = words(name)
    return len(parts) == 2 and parts[0] in SERIES and parts[1] in _CODES


def is_place(name: str) -> bool:
    """Whether a name is like 'Pond' or 'lake_id'."""
    return " ".join(word for word in words(name) if word not in _CODES) in _PLACES


def is_covariate(name: str) -> bool:
    """Whether a name is that of a measurement, such as 'rain_mm' or 'mean temperature'."""
    parts = set(words(name))
    is_measured = bool(parts & _MEASURED) and parts <= _MEASURED | _QUALIFIERS
    return is_measured or bool(_MEASURES.search(name.lower()))


def recount_stem(name: str) -> str | None:
    """The 'count' of 'count2', for names that number the counts of one visit.

    R's package unmarked calls them y.1, y.2 and so on.
    """
    found = re.fullmatch(r"([a-z]+)([ _.#-]*)\d{1,2}", name.lower())
    if found and (found[1] in RECOUNT | {"count"} or found.groups() == ("y", ".")):
        return found[1]
    return None


def are_numbered_alike(names: Iterable[str]) -> bool:
    """Whether the names differ only in what numbers them."""
    stems = set(map(_numbered_stem, names))
    return len(stems) == 1 and None not in stems


def _numbered_stem(name: str) -> str | None:
    """What is left of a name such as 'pond 2', 'Site_B' or 'C12' without what numbers it."""
    parts = words(name)
    stem = [part for part in parts if not part.isdecimal() and len(part) > 1]
    is_numbered = len(stem) < len(parts) and (len(parts) > 1 or parts[0].isdecimal())
    return " ".join(stem) if is_numbered else None


def unit_in(name: str) -> str | None:
    """The unit that a column's name gives, as 'year', 'time (days)' and 'Time_h' do."""
    parts = words(name)
    whole = [part for part in parts if f"{part.removesuffix('s')}s" in _UNITS]
    short = parts[-1:] if suggests_time(name) else []
    return next((_UNIT_OF[part] for part in whole + short if part in _UNIT_OF), None)


def calendar_in(name: str) -> Calendar | None:
    """The calendar that a column's name gives, as 'date (weeks since 2027-03-01)' does."""
    found = re.search(r"([a-z]+?)[\W_]*since[\W_]*(\d{4})\D?(\d\d)\D?(\d\d)", name[-80:].lower())
    try:
        return Calendar("-".join(found.groups()[1:]), found[1]) if found else None
    except InputError:
        return None


def time_headings(names: Sequence[str], are_times: bool = False) -> TimeHeadings | None:
    """The headings that are times of one form, such as 'X2001', '2020-04-03', 'day 7' or '24h'.

    If the user said that they `are_times`, so are 'count1' and 'y.1'.
    """
    forms: dict[tuple[str, str | None], dict[int, str]] = {}
    prefixes = {"", "x", "t", "time", "season", "period", *(COUNT | RECOUNT if are_times else ())}
    plain = [_RECOUNT_SUFFIX.sub("", name.lower()) for name in names]
    # Beside t900, t1800 is no year; and day 1800 never is.
    counting = {m[1] for x in plain if (m := _NUMBERED.fullmatch(x)) and not _YEAR.fullmatch(x)}
    counting &= prefixes
    counting |= {word for word, unit in _UNIT_OF.items() if unit != "years" and word != "s"}
    has_seasons = are_seasons([name for name in plain if season_start(name) or is_date(name)])
    for i, name in enumerate(plain):
        if (year := season_start(name)) and has_seasons:
            forms.setdefault(("", "years"), {})[i] = str(year)
        elif is_date(date := name.removeprefix("x")) and not calendar_in(name):
            forms.setdefault(("date", None), {})[i] = date
        elif (found := _YEAR.fullmatch(name)) and found[1].strip(" _.") not in counting:
            forms.setdefault((found[1], "years"), {})[i] = found[2]
        elif found := _NUMBERED.fullmatch(name):
            prefix, number, suffix = found.groups()
            unit = _UNIT_OF.get(suffix or (prefix if prefix not in ("y", "s") else ""))
            if (unit or not suffix) and (unit or prefix in prefixes):
                forms.setdefault((prefix, unit), {})[i] = number
    several = {form: times for form, times in forms.items() if len(set(times.values())) > 1}
    if not several:
        return None
    # Of several series of headings, as for the count and the effort of each year, counts win.
    form = max(several, key=lambda form: (mentions(form[0], COUNT), len(several[form])))
    is_plain = form[0].strip(" _.") in {*prefixes, "y", "date", *_UNIT_OF}
    is_plain |= mentions(form[0], COUNT)
    others = [i for other, times in forms.items() if other != form for i in times]
    strays = [i for i, name in enumerate(plain) if name[:1].isdecimal() and i not in several[form]]
    strays += [i for i in others if not is_plain or set(words(plain[i])) & _UNIT_OF.keys() - {"y"}]
    parallel = {
        other[0].strip(" _."): list(times)
        for other, times in several.items()
        if other != form and list(times.values()) == list(several[form].values())
    }
    return TimeHeadings(several[form], form[1], sorted(set(strays)), parallel)
