"""The life module of a guarantee in later years, against its revaluation in every market."""

import numpy as np
import pytest
from scipy.stats import norm

from tests.projects import Counting

FORMULA = {"formula": {"method": "standard_formula", "rules": 2015}}
RATE, VOLATILITY, FEE, LAPSE, TERM = 0.03, 0.15, 0.02, 0.05, 10
SCORES = norm.ppf((np.arange(4000) + 0.5) / 4000)
YEARS = np.arange(TERM)


def value(account, guarantee, years, lapse=LAPSE):
    """Of a maturity guarantee, by Black and Scholes."""
    kept, spread, strike = account * (1 - FEE) ** years, VOLATILITY * years**0.5, guarantee * np.exp(-RATE * years)
    score = np.log(kept / strike) / spread + spread / 2
    surrenders = sum(lapse * (1 - lapse) ** (k - 1) * (1 - FEE) ** k for k in range(1, years)) * account
    return surrenders + (1 - lapse) ** (years - 1) * (kept * norm.cdf(score) + strike * norm.cdf(spread - score))


def life_module(year, guarantees, catastrophe_of_others=0.0):
    """The mean over that year's markets, in each of which the adverse policies and the lapse shock are chosen."""
    account = 100 * (1 - FEE) ** year * np.exp((RATE - VOLATILITY**2 / 2) * year + VOLATILITY * year**0.5 * SCORES)
    charges = 0
    for guarantee in guarantees:
        base = value(account, guarantee, TERM - year)
        changes = [value(account, guarantee, TERM - year, rate) - base for rate in (1.5 * LAPSE, LAPSE / 2)]
        changes += [0.4 * (account - base), 0.0015 * ((1 - FEE) * account - base)]  # the dead get the account
        charges = charges + (1 - LAPSE) ** year * np.maximum(changes, 0)
    lapse, catastrophe = charges[:3].max(axis=0), charges[3] + catastrophe_of_others
    return np.sqrt(lapse**2 + catastrophe**2 + 0.5 * lapse * catastrophe).mean()


def with_guarantees(project, guarantees, *others, financial=4096):
    savings = {"contract": "savings", "age": 50, "term": TERM, "account": 100}
    project.set(
        [savings | {"policy": each, "maturity_guarantee": each} for each in guarantees] + list(others),
        contracts={
            "savings": {"type": "unit_linked", "fund": "equity", "fee": FEE, "lapse": LAPSE},
            "term": {"type": "traditional", "death_benefit": 0},
        },
        market={"rate": RATE, "funds": {"equity": {"volatility": VOLATILITY}}},
        mortality={"model": "none"},
        grid={"financial": financial, "steps_per_year": 1},
        valuations=FORMULA,
    )
    return project


def margin_of(run_off):
    return 0.06 * run_off @ np.exp(-RATE * (YEARS + 1))


@pytest.mark.parametrize("guarantees", [[90], [130], [60, 90, 150]], ids=str)
def test_the_margin_of_guarantees_is_that_of_revaluation_in_each_market(project, guarantees):
    with_guarantees(project, guarantees).run()
    found = project.group("valuations/formula")
    nested = np.array([life_module(year, guarantees) for year in YEARS])
    assert found.margin == pytest.approx(margin_of(nested), rel=0.02)
    assert abs(found.margin - margin_of(nested)) < 4 * found.margin_error
    assert np.all(abs(found.life_scr - nested) < 4 * found.life_scr_error + 1e-3)


def test_policies_that_ignore_the_market_diversify_in_each_market_too(project):
    cover = {"policy": "cover", "contract": "term", "age": 50, "term": TERM, "death_benefit": 1500}
    with_guarantees(project, [100], cover).run(portfolio={"segments": "contract"})
    found = project.group("valuations/formula")
    nested = np.array([life_module(year, [100], 0.0015 * 1500 * np.exp(-RATE)) for year in YEARS])
    assert abs(found.margin - margin_of(nested)) < 4 * found.margin_error < 0.04 * found.margin
    assert found.margin_by_segment.sum() == pytest.approx(found.margin.item())


def test_a_ratchet_under_random_rates_comes_close_to_nested_simulation(project):
    """Its state is an account, a guarantee and a rate. A run from each outer state stands for the inner paths."""
    random = np.random.default_rng(1)
    speed, spread, term, year = 0.1, 0.012, 8, 4

    def paths(rate, years, size):
        """Deflators and returns by year, on Hull and White's rate with a flat curve, in fine steps."""
        deviation, found, dt = np.broadcast_to(rate, size).copy(), [], 1 / 8
        for start in years:
            integral = np.zeros(size)
            for time in start + dt * (np.arange(8) + 0.5):
                later = deviation * np.exp(-speed * dt) + spread * dt**0.5 * np.exp(
                    -speed * dt / 2
                ) * random.standard_normal(size)
                integral += dt * (RATE + (deviation + later) / 2 + (spread * -np.expm1(-speed * time) / speed) ** 2 / 2)
                deviation = later
            growth = np.exp(integral - VOLATILITY**2 / 2 + VOLATILITY * random.standard_normal(size))
            found.append((np.exp(-integral), growth))
        return found, deviation

    outer, rates = paths(0.0, range(year), 1000)
    account, guarantee, deflator = 100.0, 85.0, 1.0
    for discount, growth in outer:
        account, deflator = account * growth * (1 - FEE), deflator * discount
        guarantee = np.maximum(guarantee, account)
    inner, _ = paths(rates[:, None], range(year, term), (1000, 400))

    def inner_value(lapse):
        held, promised, staying, price, total = account[:, None], guarantee[:, None], 1.0, 1.0, 0.0
        for step, (discount, growth) in enumerate(inner):
            total = total - staying * price * held * (discount * growth - 1)  # a control with a mean of 0
            held, price = held * growth * (1 - FEE), price * discount
            promised = np.maximum(promised, held)
            total = total + staying * price * (promised if step == len(inner) - 1 else lapse * held)
            staying *= 1 - lapse
        return total.mean(axis=1)

    base = inner_value(LAPSE)
    losses = np.maximum([inner_value(1.5 * LAPSE) - base, inner_value(LAPSE / 2) - base, 0.4 * (account - base)], 0)
    samples = (1 - LAPSE) ** year * deflator * losses.max(axis=0) * np.exp(RATE * year)

    with_guarantees(project, [85])
    project.settings["contracts"]["savings"] |= {"ratchet": True, "guarantees": "maturity"}
    project.run(
        [{"policy": 1, "contract": "savings", "age": 50, "term": term, "account": 100, "maturity_guarantee": 85}],
        market=project.settings["market"] | {"hull_white": {"mean_reversion": speed, "volatility": spread}},
        valuations={"formula": FORMULA["formula"] | {"shocks": {"catastrophe": 0}}},
    )
    found = project.group("valuations/formula").isel(year=year)
    error = np.hypot(found.life_scr_error, samples.std() / len(samples) ** 0.5)
    assert abs(found.life_scr - samples.mean()) < 4 * error < 0.15 * samples.mean()


def test_the_choice_does_not_depend_on_the_cut_into_tasks(project):
    with_guarantees(project, [60, 90, 150], financial=300).run()
    whole = project.group("valuations/formula")
    project.run(chunks={"policies": 1, "financial": 96}, cluster=Counting())
    np.testing.assert_allclose(project.group("valuations/formula").life_scr, whole.life_scr, rtol=1e-10)


@pytest.mark.slow
def test_over_seeds_the_margin_has_little_bias_and_an_honest_error(project):
    runs = with_guarantees(project, [90], financial=1024).sweep(100)
    nested = margin_of(np.array([life_module(year, [90]) for year in YEARS]))
    assert runs["margin"].mean() == pytest.approx(nested, rel=0.02)
    assert 0.75 < runs["margin"].std("seed", ddof=1) / np.sqrt((runs["margin_error"] ** 2).mean()) < 1.25
