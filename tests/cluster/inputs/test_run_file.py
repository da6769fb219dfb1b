import pytest

from cluster.inputs.loading import load_run_file
from scenarios.base.faults import InputError
from tests.projects import DEVIATION, LEE_CARTER, MAKEHAM, THREE_VALUATIONS

FUNDS = {"rate": 0.02, "funds": {name: {"volatility": 0.1} for name in ("a", "b", "equity")}}
TWO_STEP = {"method": "two_step_financial"}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"sead": 1}, 'run.toml, sead: this key is unknown. Did you mean "seed"?'),
        ({"grid": {"financal": 8}}, 'grid.financal: this key is unknown. Did you mean "financial"?'),
        ({"grid": {"financial": 0}}, "grid.financial: 0 is not allowed. It must be greater than or equal to 1"),
        ({"grid": {"financial": 2**30}}, "grid.financial: 1073741824 is not allowed"),
        ({"grid": {"financial": 2**24, "actuarial": 2**17}}, "financial × actuarial is above the limit"),
        ({"grid": {"steps_per_year": True}}, "grid.steps_per_year: True is not allowed"),
        ({"grid": {"inner": 16}}, "grid.inner: only two_step_actuarial with correlated mortality"),
        ({"portfolio": {"file": "policy.csv"}}, 'portfolio.file: the file "policy.csv" does not exist'),
        ({"portfolio": {"file": "policy.csv"}}, 'Did you mean "policies.csv"?'),
        ({"portfolio": {"death": "sampled"}}, 'portfolio.death: this key is unknown. Did you mean "deaths"?'),
        ({"portfolio": {"deaths": "random"}}, 'It must be "expected" or "sampled"'),
        ({"portfolio": {"sheet": "Book"}}, "the file is text, which has no sheet"),
        (
            {"portfolio": {"columns": {"agee": "age"}}},
            'columns.agee: no contract in this run has such a column. Did you mean "age"?',
        ),
        (
            {"portfolio": {"defaults": {"contract": "trem"}}},
            'defaults.contract: "trem" is unknown. Did you mean "term"?',
        ),
        ({"market": {}}, "market: there is nothing to discount with"),
        ({"market": {"rate": "2%"}}, 'market.rate: "2%" is not allowed. It must be a valid number'),
        ({"market": {"rate": 0.02, "curve": {"file": "policies.csv"}}}, "market.rate: there is a curve too"),
        ({"market": FUNDS, "correlation": {"a": {"equty": 0.1}}}, 'correlation.a.equty: "equty" is not a fund'),
        ({"market": FUNDS, "correlation": {"a": {"rates": 0.1}}}, "correlation.a.rates: rates are not random"),
        ({"market": FUNDS, "correlation": {"a": {"mortality": 0.1}}}, "mortality is not random"),
        ({"market": FUNDS, "correlation": {"a": {"b": 1.2}}}, "correlation.a.b: 1.2 is not allowed"),
        ({"market": FUNDS, "correlation": {"a": {"b": 0.2}, "b": {"a": 0.3}}}, "another correlation already"),
        (
            {"market": FUNDS, "correlation": {"a": {"b": 0.9, "equity": 0.9}, "b": {"equity": -0.9}}},
            "not positive semi-definite",
        ),
        ({"mortality": {"model": "makham"}}, 'mortality.model: "makham" is unknown. Did you mean "makeham"?'),
        ({"mortality": {"model": "makeham", "a": 0, "b": 0}}, "mortality.c: this key is missing"),
        (
            {"mortality": MAKEHAM | {"female": {"scal": 1}}},
            'mortality.female.scal: this key is unknown. Did you mean "scale"?',
        ),
        ({"mortality": MAKEHAM | {"femal": {"scale": 1}}}, "mortality.femal: no policy can choose this basis"),
        ({"mortality": LEE_CARTER}, "grid.actuarial: deaths are random"),
        (
            {"market": {"rate": 0, "hull_white": {"mean_reversion": 0, "volatility": 0.01}}},
            "grid.financial: the market is random",
        ),
        ({"contracts": {"term": {"type": "traditonal"}}}, 'Did you mean "traditional"?'),
        (
            {"contracts": {"term": {"type": "traditional", "laps": 0.1}}},
            'contracts.term.laps: this key is unknown. Did you mean "lapse"?',
        ),
        (
            {"contracts": {"term": {"type": "traditional", "lapse": [0.1, 4]}}},
            "4 is not allowed. It must be between 0 and 1. Write 4% as 0.04",
        ),
        (
            {"market": FUNDS, "contracts": {"term": {"type": "unit_linked", "fund": "equty"}}},
            'contracts.term.fund: "equty" is not a fund',
        ),
        (
            {"market": FUNDS, "contracts": {"term": {"type": "unit_linked", "fund": {"a": 0.5, "b": 0.4}}}},
            "the weights add up to 0.9",
        ),
        ({"valuations": {"v": TWO_STEP}}, "valuations.v.principle: this key is missing"),
        (
            {"valuations": {"v": TWO_STEP | {"principle": {"type": "wang"}}}},
            "valuations.v.principle.shift: this key is missing",
        ),
        (
            {"valuations": {"v": {"method": "best_estimate", "principle": DEVIATION}}},
            "valuations.v.principle: this key is unknown",
        ),
        ({"valuations": {}}, "run.toml, valuations"),
        ({"valuation_date": "31/12/2022"}, "is not a date. Write it as 2022-12-31"),
    ],
)
def test_a_bad_setting_is_refused_with_its_place_and_remedy(project, tables, message):
    assert message in project.refusal(**tables)


def test_all_bad_settings_are_listed_at_once(project):
    message = project.refusal(sead=1, market={"rat": 0.02}, contracts={"term": {"type": "traditional", "premium": -1}})
    assert [line.split(":")[0] for line in sorted(message.splitlines())] == [
        "run.toml, contracts.term.premium",
        "run.toml, market.rat",
        "run.toml, sead",
    ]


def test_broken_toml_is_refused_with_its_line(project):
    with pytest.raises(InputError, match=r"not valid TOML.*line 2"):
        load_run_file(project.write("run.toml", "seed = 1\n[grid\n"))


@pytest.mark.parametrize(
    ("number", "place"), [("9" * 5000, "line 1"), ("0x" + "f" * 5000, "seed")], ids=["decimal", "hex"]
)
def test_a_huge_number_is_refused_with_its_place(project, number, place):
    with pytest.raises(InputError, match=f"run.toml, {place}: this number has more than 300 digits"):
        load_run_file(project.write("run.toml", f"seed = {number}\n" + project.set().read_text()))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_run_file_saved_on_windows_is_read(project, encoding):
    text = "# Prämie\n" + project.set(seed=7).read_text()
    assert load_run_file(project.write("run.toml", text.replace("\n", "\r\n").encode(encoding))).settings.seed == 7


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"market": {"rate": 2}}, "market.rate: 2 is possible but unlikely"),
        (
            {"contracts": {"term": {"type": "traditional", "expense_inflation": 2}}},
            "expense_inflation: 2 is possible but unlikely",
        ),
        ({"valuations": THREE_VALUATIONS}, "valuations.financial: mortality is not random"),
        ({"mortality": LEE_CARTER, "grid": {"actuarial": 8}}, "with only 8 scenarios"),
        (
            {
                "mortality": LEE_CARTER,
                "grid": {"actuarial": 256},
                "valuations": {"v": TWO_STEP | {"principle": {"type": "expected_shortfall", "level": 0.995}}},
            },
            "Raise grid.actuarial to 1,000 or more",
        ),
    ],
)
def test_an_unlikely_setting_earns_a_warning(project, tables, message):
    assert message in project.warnings(**tables)
