"""A user's own model can be saved, with its fits and designs."""

import pickle
import subprocess
import sys
import threading

import pytest

from popdesign import Series, custom_model, fit, optimal_design, profile_intervals

pytestmark = pytest.mark.filterwarnings("ignore::popdesign.AccuracyWarning")
COUNTS = Series(range(7), [5, 7, 6, 9, 12, 11, 15])
LOAD = """
import pickle, sys, popdesign
kind, model, result, design = pickle.load(sys.stdin.buffer)
assert type(model) is type(result.model) is type(design.request.model) is kind
found = model.rates_at(3), popdesign.profile_intervals(result), design.missed_visits().tolist()
pickle.dump((model, found), sys.stdout.buffer)
"""


def test_a_custom_model_with_its_fit_and_design_goes_to_a_fresh_process_and_back():
    scale = 2

    def birth(z, b):
        return scale * b * z

    kind = custom_model(birth, lambda z, d: d * z, name="own")
    model, result = kind(0.4, 0.3), fit(kind, COUNTS)
    design = optimal_design(model, 2, x0=3, known=["d"])
    assert pickle.loads(pickle.dumps(model)) == model
    sent = pickle.dumps((kind, model, result, design))
    answer = subprocess.run([sys.executable, "-c", LOAD], input=sent, capture_output=True)
    assert answer.returncode == 0, answer.stderr.decode()
    returned, (rates, intervals, missed) = pickle.loads(answer.stdout)
    assert returned == model
    assert rates == pytest.approx((2.4, 0.9))
    assert intervals["b"] == pytest.approx(profile_intervals(result)["b"])
    assert missed == pytest.approx(design.missed_visits())


def test_rates_that_cannot_be_pickled_get_one_message():
    lock = threading.Lock()
    model = custom_model(lambda z, b: b * z * (not lock.locked()), lambda z: z, name="own")(1)
    with pytest.raises(pickle.PicklingError, match=r"model own cannot be pickled.*lock"):
        pickle.dumps(model)
