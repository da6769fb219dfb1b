import dask
import numpy as np
import pytest
import xarray as xr

from valuation import conditional_expectation

STEPS = xr.DataArray(np.random.default_rng(0).normal(size=(4000, 3)), {"time": [1, 2, 3]}, ("financial", "time"))
WALK = STEPS.cumsum("time")
END = WALK.isel(time=-1, drop=True)


@pytest.mark.parametrize("basis", ["hermite", "monomial", "legendre", "chebyshev"])
def test_a_random_walks_square_has_its_known_expectation_in_every_slice(basis):
    found = conditional_expectation(END**2, xr.Dataset({"walk": 1e6 + 1e3 * WALK}), basis=basis)
    exact = WALK**2 + 3 - WALK["time"]
    noise = (END**2 - exact).std("financial") * np.sqrt(3 / 4000)  # of a fit with three terms
    assert np.all(np.sqrt(((found["value"] - exact) ** 2).mean("financial")) < 4 * noise + 1e-9)
    np.testing.assert_allclose(found["r_squared"], [1 / 9, 4 / 9, 1], atol=0.06)


def test_unscaled_monomials_give_the_polynomials_own_coefficients():
    states = xr.Dataset({"a": STEPS[:, 0].drop_vars("time"), "b": END})
    found = conditional_expectation(2 + 3 * states["a"] * END - END**2, states, basis="monomial", scale=False)
    assert found["coefficients"].round(9).to_series().to_dict() == {
        "1": 2,
        "a": 0,
        "b": 0,
        "a^2": 0,
        "a b": 3,
        "b^2": -1,
    }


def test_constant_and_collinear_states_change_nothing():
    plain = conditional_expectation(END, xr.Dataset({"walk": WALK}))
    padded = conditional_expectation(END, xr.Dataset({"walk": WALK, "twice": 2 * WALK + 1, "flat": 0.1 + 0 * WALK}))
    np.testing.assert_allclose(padded["value"], plain["value"], atol=1e-9)
    assert padded["condition_number"].max() < 10


def test_no_path_is_valued_by_a_fit_that_saw_it():
    states = xr.Dataset({"walk": WALK})
    moved = END.copy()
    moved[5] += 1000
    change = abs(conditional_expectation(moved, states)["value"] - conditional_expectation(END, states)["value"])
    assert change[5].max() < 1e-9 < change[6].min()


def test_lazy_paths_stay_lazy():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        lazy = conditional_expectation(
            END.chunk(financial=1500), xr.Dataset({"walk": WALK.chunk(financial=1500, time=1)})
        )
    assert lazy["value"].chunks
    xr.testing.assert_allclose(lazy.compute(), conditional_expectation(END, xr.Dataset({"walk": WALK})), atol=1e-9)


def test_too_few_paths_and_missing_values_are_refused():
    with pytest.raises(ValueError, match="cannot fit"):
        conditional_expectation(END[:8], xr.Dataset({"walk": WALK[:8]}), degree=7)
    with pytest.raises(ValueError, match="not finite"):
        conditional_expectation(END.where(END < 5), xr.Dataset({"walk": WALK}))
