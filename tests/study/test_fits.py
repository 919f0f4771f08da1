import numpy as np
import pytest

import certsync as cs
from certsync.study import fit_error_model


def samples(beta=1.0, xi=1.0, scatter=0.0):
    rng = np.random.default_rng(0)
    s, u, rho = 10 ** rng.uniform([-4, -6, -2], [0, -2, 1], (400, 3)).T
    u[::2] = 0
    error = (0.02 * s / rho**beta + 0.7 * u / rho**xi) * np.exp(scatter * rng.normal(size=400))
    return s, u, rho, error


@pytest.mark.parametrize(("beta", "xi"), [(1, 1), (0.7, 0.4)])
def test_exact_data_give_their_constants(beta, xi):
    model = fit_error_model(*samples(beta, xi), free_exponents=beta != 1)
    assert list(vars(model).values()) == pytest.approx([0.02, 0.7, beta, xi, 1], rel=1e-6)


def test_no_constants_on_a_grid_fit_better():
    s, u, rho, error = samples(0.7, 0.4, scatter=0.3)
    model, grid = fit_error_model(s, u, rho, error), np.logspace(-3, 1, 60)
    loss = np.mean(np.log(model.predict(s, u, rho) / error) ** 2)
    others = (grid[:, None, None] * s + grid[:, None] * u) / rho
    assert loss <= np.mean(np.log(others / error) ** 2, axis=-1).min()
    assert model.r_squared == pytest.approx(1 - loss / np.log(error).var())


def test_samples_that_cannot_fix_the_constants_are_refused():
    s, u, rho, error = samples()
    for columns in (s, 0 * u, rho, error), (s, u, 0 * rho, error), (s, u, rho, error[1:]):
        with pytest.raises(cs.InputError):
            fit_error_model(*columns)
    with pytest.raises(cs.InputError, match="different margins"):
        fit_error_model(s, u, np.ones(400), error, free_exponents=True)
