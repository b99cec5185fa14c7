import numpy as np
import pytest
from scipy.optimize import BFGS

from popdesign.engine.optimize import EVOLUTION, bfgs_correction, maximize_likelihood, powell_damped

HESSIAN = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 3.0]])
STEP = np.array([0.3, -0.1, 0.2])


@pytest.mark.parametrize("change", [[0.9, 0.1, 0.4], [-0.5, 0.2, 0.1]])
def test_both_forms_of_the_damped_update_agree_with_scipy(change):
    reference = BFGS("damp_update", init_scale=HESSIAN)
    reference.initialize(3, "hess")
    reference.update(STEP, np.array(change))
    damped, inverse = powell_damped(STEP, np.array(change), HESSIAN @ STEP), np.linalg.inv(HESSIAN)
    direct = HESSIAN + bfgs_correction(STEP, damped, HESSIAN @ STEP, inverse=False)
    inverse += bfgs_correction(STEP, damped, inverse @ damped, inverse=True)
    assert direct == pytest.approx(reference.get_matrix())
    assert inverse @ direct == pytest.approx(np.eye(3))


def test_only_evolution_begins_where_the_likelihood_is_0():
    """It only comes near the maximum, and leaves the rest to a local search."""

    def objective(x):
        return (-((x.item() - 1) ** 2) if x.item() > 0.5 else -np.inf), 2 * (1 - x)

    problem = objective, np.zeros(1), (np.array([-2.0]), np.array([2.0])), []
    assert maximize_likelihood(*problem, "L-BFGS-B", 0) is None
    assert maximize_likelihood(*problem, EVOLUTION, 0) == pytest.approx([1], abs=0.1)
