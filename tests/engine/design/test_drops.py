import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from popdesign import AccuracyWarning, Drop, InputError, PureBirth, drop_values
from popdesign.engine.design.drops.brackets import Probe, Wanted, next_step
from popdesign.engine.design.drops.search import drop_cautions


def search(n, width, probe_at, spares=False):
    probes = {}
    while isinstance(step := next_step(n, width, probes), Wanted):
        probes.update((p, probe_at(p)) for p in step.needed + step.spare * spares)
    return [bracket.drop for bracket in step], len(probes)


def crossings(drops, lead):
    return lambda p: Probe([], 1.0, sum(p > d for d in drops), [lead(p - d) for d in drops], 0.0)


# The lower ends of the brackets of Eshragh, Skerritt, Salvy and McCallum.
@pytest.mark.parametrize(
    ("lam", "lows"),
    [
        (0.5, [0.982095718383789]),
        (5, [0.0480289459228516]),
        (2, [0.397803306579590, 0.819971084594727]),
        (0.5, [0.856550216674805, 0.958396911621094, 0.998124122619629]),
    ],
)
def test_agrees_with_published_drop_values(lam, lows):
    drops = drop_values(PureBirth(lam), len(lows) + 1)
    assert [drop.low for drop in drops] == pytest.approx(lows, abs=1e-12)
    assert {drop.high - drop.low for drop in drops} == {2**-20}


@pytest.mark.parametrize(("lam", "expected"), [(0.5, 0.977422), (0.8, 0.942666)])
def test_drop_values_of_the_approximation(lam, expected):
    [drop] = drop_values(PureBirth(lam), 2, method="approximation")
    assert drop.low == pytest.approx(expected, abs=2e-6)


def test_a_drop_too_near_1_is_not_invented():
    assert drop_values(PureBirth(0.001), 2) == [Drop(None, None, "none")]


def test_a_bracket_is_no_narrower_than_the_accuracy_allows():
    with pytest.warns(AccuracyWarning, match="wider than was asked"):
        [rough] = drop_values(PureBirth(2), 2, width=1e-9, rtol=1e-4)
    [fine] = drop_values(PureBirth(2), 2)
    assert rough.low < fine.high
    assert fine.low < rough.high < rough.low + 0.01


@given(
    drops=st.lists(st.floats(1e-5, 1 - 1e-5), min_size=1, max_size=4).map(sorted),
    width=st.sampled_from([0.3, 1e-3, 1e-6, 1e-10]),
    lead=st.sampled_from(
        [math.expm1, lambda x: math.nan, lambda x: x**9, lambda x: math.sin(1e5 * x)]
    ),
)
def test_brackets_hold_however_misleading_the_leads(drops, width, lead):
    found, probes = search(len(drops) + 1, width, crossings(drops, lead))
    for drop, truth in zip(found, drops, strict=True):
        assert drop.low <= truth < drop.high <= drop.low + width
        assert (drop.low / (drop.high - drop.low)).is_integer()
    assert probes <= 17 + 4 * len(drops) * math.ceil(-math.log2(width))


def test_a_smooth_crossing_saves_probes():
    _, smooth = search(3, 1e-6, crossings([0.3141, 0.77], math.expm1))
    _, bisected = search(3, 1e-6, crossings([0.3141, 0.77], lambda x: math.nan))
    assert smooth - 17 <= 8
    assert bisected - 17 == 32


@given(seed=st.integers())
def test_spare_probes_change_nothing_even_where_noise_decides(seed):
    def noisy(p):
        lead = p - 0.6 + 1e-5 * math.sin(hash((seed, p)))
        return Probe([], 1.0, int(lead > 0), [lead], 0.0)

    assert search(2, 1e-6, noisy)[0] == search(2, 1e-6, noisy, spares=True)[0]


@pytest.mark.parametrize(
    ("early", "outcome"),
    [
        (lambda p: 0, "none"),
        (lambda p: 1, "none"),
        (lambda p: p > 0.3 and not 0.6 < p < 0.7, "returns"),
        (lambda p: p < 0.5, "returns"),
    ],
)
def test_no_bracket_is_invented(early, outcome):
    found, _ = search(2, 1e-6, lambda p: Probe([], 1.0, early(p), [math.nan], 0.0))
    assert found == [Drop(None, None, outcome)]


@pytest.mark.parametrize("arguments", [{"n": 1}, {"n": 2, "width": 0}, {"n": 1000}])
def test_bad_input_is_refused(arguments):
    with pytest.raises(InputError):
        drop_values(PureBirth(2), **arguments)


@pytest.mark.parametrize("bias", [-0.9, -0.3, 0.4, 0.9])
def test_a_bracket_holds_its_drop_however_rough_the_leads_are(bias):
    drop, error = 0.6180339, 1e-4

    def rough(p):
        lead = (p - drop) * (1 + p) / 3 + bias * error
        return Probe([], 1.0, int(lead > 0), [lead], error)

    probes = {}
    while isinstance(step := next_step(2, 1e-6, probes), Wanted):
        probes.update((p, rough(p)) for p in step.needed)
    [bracket] = step
    assert bracket.drop.low < drop < bracket.drop.high < bracket.drop.low + 2e-3
    [caution] = drop_cautions(step, probes.values())
    assert "wider than was asked" in caution.message
