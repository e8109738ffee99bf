"""Paths, quantities and worth, for codes that are quick to run."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcal
from jaxcal.gp.spectrum import Cosines
from jaxcal.questions.worth import worth_of
from tests import cases, plain, questions
from tests.cases import expects
from tests.questions import NEW, NOISE, U

BEYOND = ("outside the calibrated range", "outside what the discrepancy")
INSIDE = {"u": np.linspace(0, 1, 20)}


@pytest.fixture(scope="module")
def line():
    return questions.Linear(quantities={"top": "max(y)", "rises": "b > 0.5"})


@pytest.fixture(scope="module")
def rough():
    return questions.Linear("matern32")


@pytest.mark.parametrize("problem", ["line", "rough"])
def test_a_linear_problem_agrees_with_its_closed_forms(problem, request):
    errors = request.getfixturevalue(problem).errors()
    for name in ("probability", "shares", "share of the best two", "quantity's sd"):
        assert errors[name] < 0.05, name
    assert max(errors.values()) < 0.1, errors


@pytest.mark.parametrize("kernel", ["gaussian", "matern32", "matern52"])
def test_cosines_have_the_kernels_covariance_near_and_far(kernel):
    rng, points = np.random.default_rng(0), np.array([[0, 0], [1e-3, 0], [0.3, 0.4], [2, 1]])
    halves = []  # of the squared differences from the first point, averaged over the phases
    for _ in range(100):
        frequencies, _, amplitudes = Cosines.drawn(kernel, 2, 20, rng)
        halves.append((1 - np.cos(points[1:] @ frequencies)) @ (amplitudes**2).mean(axis=1) / 2)
    expected = 1 - plain.kernel(kernel, points[:1], points[1:], 1.0)[0]
    assert np.mean(halves, axis=0) == pytest.approx(expected, rel=0.03)


@expects(*BEYOND)
def test_two_scenarios_share_their_draws_and_their_discrepancy(rough):
    first, second = (rough.fit.sample({"u": u}, 2000) for u in (NEW, NEW[::-1] + 0.03))
    covariance = rough.moments([NEW[-1], NEW[-1] + 0.03])[1]
    difference = (second["y"][:, 0] - first["y"][:, -1]).to_numpy()
    assert difference.std() == pytest.approx(np.sqrt([1, -1] @ covariance @ [1, -1]), rel=0.1)
    assert first["a"].equals(second["a"]) and first["y"].dims == ("draw", "row")
    change = rough.fit.quantities({"u": NEW + 0.03}, ["at(y, max(u))"], baseline={"u": NEW})
    assert change["sd"].item() == pytest.approx(difference.std(), rel=1e-6)


def test_noise_is_added_if_asked_for_and_a_loaded_result_draws_the_same(rough, tmp_path):
    real, measured = (rough.fit.sample(INSIDE, 2000, noise=noise)["y"] for noise in (False, True))
    assert (measured - real).std() == pytest.approx(NOISE, rel=0.02)
    loaded = jaxcal.load(rough.fit.save(tmp_path, report=False))
    assert np.allclose(loaded.sample(INSIDE, 2000)["y"], real)


def test_rows_beyond_the_discrepancy_are_warned_of(rough):
    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        rough.fit.sample({"u": NEW}, 2000)
    assert any("5 of 20 rows lie outside what the discrepancy" in str(w.message) for w in caught)


SMOOTH = {"sd": 0.1, "lengthscale": 0.4}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discrepancy": SMOOTH | {"mean": "linear"}},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in (
                {"discrepancy": SMOOTH | {"constraint": "scaled"}},
                {
                    "discrepancy": SMOOTH,
                    "emulator": {"runs": 20},
                    "inference": {"solver": "linear"},
                },
            )
        ),
    ],
    ids=str,
)
def test_paths_that_drift_on_from_the_residuals_agree_with_predictions_and_totals(options):
    x, new = cases.inputs(), cases.inputs(6, 1, "2020-03-09")
    sizes = {"correlated_sd": 0.1, "correlated_hours": 30, "slow_sd": 0.02, "relative_sd": 0.01}
    noise = {"kind": "correlated", "sd": 0.07} | sizes
    y = cases.observations(x, bias=0.1)
    with questions.sweeps.counting_warnings():
        fit = jaxcal.calibrate(cases.curve, x, y, cases.PRIORS, noise=noise, **options)
        paths = fit.sample(new, 4000, noise=True)["y"].to_numpy()
        rows, total = fit.predict(new), fit.totals(new).iloc[0]
    assert abs((paths.mean(axis=0) - rows["mean"]) / rows["sd"]).max() < 0.1
    assert paths.std(axis=0) == pytest.approx(rows["sd"], rel=0.05)
    assert paths.sum(axis=1).std() == pytest.approx(total["sd"], rel=0.05)


def test_expressions_and_functions_give_what_the_paths_do(line):
    paths = line.fit.sample(INSIDE, 2000)
    y = paths["y"].to_numpy()
    asked = {
        "area": "integral(y)",
        "miss": "max(y - a - b * u)",
        "function": lambda path: path["y"].max() > 1.5 + path["u"].min(),
        "ratio": "a / b",
    }
    found = line.fit.quantities(INSIDE, asked)
    assert list(found) == ["mean", "sd", "q05", "q50", "q95", "mc_error"]
    assert found.loc["area", "mean"] == pytest.approx(np.trapezoid(y, INSIDE["u"]).mean())
    assert abs(found.loc["miss"]).max() < 1e-12
    assert found.loc["function", "mean"] == (y.max(axis=1) > 1.5).mean()
    assert found.loc["ratio", "q50"] == pytest.approx(
        np.median(line.fit.draws["a"] / line.fit.draws["b"])
    )
    assert found.attrs["probabilities"] == ["function"]
    assert 1 < found.loc["area", "mc_error"] * 2000**0.5 / found.loc["area", "sd"] < 2


def test_a_calibrations_own_quantities_lead_its_report_and_are_kept(line, tmp_path):
    top = line.fit.info["quantities"]["top"]
    assert top["mean"] == pytest.approx(line.moments([1.0])[0].item(), abs=0.1 * top["sd"])
    page = (line.fit.save(tmp_path) / "report.html").read_text()
    assert (
        page.index("top, or max(y), is") < page.index("has a probability of") < page.index("a is")
    )
    again = jaxcal.load(tmp_path).quantities({"u": U})
    assert again.loc["top", "mean"] == pytest.approx(top["mean"])
    assert again.loc["rises", "mean"] == (line.fit.draws["b"] > 0.5).mean()


def test_another_function_is_a_scenario_and_one_that_changes_nothing_says_so(line):
    steeper = {"function": lambda x, theta: cases.line(x, theta) + x["u"]}
    change = line.fit.quantities(INSIDE, ["mean(y)"], simulator=steeper, baseline=INSIDE)
    assert change["mean"].item() == pytest.approx(0.5) and change["sd"].item() < 1e-9
    shift = line.fit.predict(INSIDE, simulator=steeper)["mean"] - line.fit.predict(INSIDE)["mean"]
    assert shift.to_numpy() == pytest.approx(INSIDE["u"])
    same = {"function": lambda x, theta: theta["a"] + x["u"] * theta["b"]}
    with pytest.warns(jaxcal.JaxcalWarning, match="The scenario changes nothing"):
        line.fit.sample(INSIDE, simulator=same)
    with pytest.raises(jaxcal.InputError, match=r"simulator.template: .* Known: function"):
        line.fit.sample(INSIDE, simulator={"template": "storm10.inp"})


def test_a_row_that_the_code_cannot_give_is_named(line):
    rooted = {"function": lambda x, theta: cases.line(x, theta) + (x["u"] - 0.3) ** 0.5}
    with pytest.raises(jaxcal.InputError, match="gives no y in data row 2 of the new data"):
        line.fit.sample({"u": [0.5, 0.2, 0.7]}, simulator=rooted)


def test_candidates_keep_their_names_and_lose_an_empty_column(line, tmp_path):
    (tmp_path / "wells.csv").write_text("well,u,\nnorth,0.2,\nsouth,0.7,\n")
    worth = line.fit.worth(tmp_path / "wells.csv", INSIDE, "mean(y)")
    assert set(worth["well"]) == {"north", "south"} and "column 3" not in worth


def test_paths_in_which_a_quantity_has_no_value_are_counted(line):
    with pytest.warns(jaxcal.JaxcalWarning, match=r"no finite value in \d+ of 2,000 paths"):
        line.fit.quantities(INSIDE, ["log(max(y) - 1.35) > 0"])
    with pytest.raises(jaxcal.InputError, match="no finite value in any path"):
        line.fit.quantities(INSIDE, ["at(y, 7)"])
    with pytest.raises(jaxcal.InputError, match="is 0 in every path"):
        line.fit.worth(INSIDE, INSIDE, "max(y) > 100")


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("max(yy)", r"character 5: there is no 'yy'. Did you mean 'y'\? Known: y, u, v, a, b"),
        ("max(y", "character 6: expected an operator or"),
        ("y / a", "gives 48 values, but a quantity is one number"),
        ("peak(y)", "no function 'peak'.*peak_time"),
        ("time_above(y)", r"write time_above\(values, level\)"),
        ("integral(y)", "no one input that rises"),
        ("integral(a)", "needs an output or an input"),
        ("integral(y, y)", "axis must be made of inputs"),
        ("integral(y, u > 0.5)", "same place on the axis"),
        (3, "expected an expression in quotes"),
    ],
)
def test_a_faulty_quantity_is_refused_before_any_run(expression, message):
    calls = []

    def counted(x, theta):
        calls.append(theta)
        return cases.line(x, theta)

    x = cases.inputs().reset_index(drop=True)
    with pytest.raises(jaxcal.InputError, match=f"quantities.*bad.*{message}"):
        jaxcal.calibrate(
            counted, x, x["u"].to_numpy() + 1, cases.LINE_PRIORS, quantities={"bad": expression}
        )
    assert not calls


def test_worth_finds_what_a_line_cannot_and_passes_over_neighbours():
    rng = np.random.default_rng(0)
    first, second, *noise = rng.standard_normal((5, 4000))
    measured = np.column_stack([first, first, second]) + np.transpose(noise) * [0.3, 0.3, 0.6]
    origins = np.arange(4000)
    found = worth_of(first + second, measured, origins, 2)
    assert found.alone == pytest.approx([0.5 / 1.09, 0.5 / 1.09, 0.5 / 1.36], abs=0.03)
    assert found.picks[1] == 2
    assert found.together[1] == pytest.approx(0.5 / 1.09 + 0.5 / 1.36, abs=0.03)
    assert worth_of(first**2, measured, origins, 0).alone[0] == pytest.approx(1.09**-2, abs=0.05)
    chances = stats.norm.cdf(measured[:, 0] / 1.09 / np.sqrt(0.09 / 1.09))
    step = worth_of(1.0 * (first > 0), measured, origins, 0)
    assert step.alone[0] == pytest.approx(4 * chances.var(), abs=0.03)


def two_tanks(x, theta):
    level = theta["k"] * np.cumsum(x["rain"])
    return {"level": level, "spill": theta["share"] * level}


@expects("outside the calibrated range")
def test_series_outputs_and_new_groups_share_each_path():
    x = pd.DataFrame({"site": np.repeat(list("pqr"), 6), "rain": np.tile([1.0, 2, 1, 3, 1, 2], 3)})
    level = np.repeat([0.8, 1.0, 1.2], 6) * x.groupby("site")["rain"].cumsum()
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 18))
    y = {"level": level + noise[0], "spill": 0.3 * level + noise[1]}
    priors = {
        "k": {"by": "site", "mean": 1.0, "sd": 0.2},
        "share": {"prior": "uniform", "bounds": [0, 1]},
    }
    fit = jaxcal.calibrate(two_tanks, x, y, priors, series="site", noise={"sd": 0.1})
    new = pd.DataFrame({"site": ["p", "new"] * 3, "rain": 1.0, "day": [1, 1, 2, 2, 3, 3]})
    paths = fit.sample(new, history=False)
    assert np.allclose(paths["spill"], paths["share"] * paths["level"])
    assert np.allclose(paths["level"][:, 4], 3 * paths["k[p]"])
    asked = {"new": "max(level[new])", "volume": "integral(level[site=p], day[p]) / k[p]"}
    found = fit.quantities(new, asked, history=False)
    assert found.loc["new", ["mean", "sd"]].tolist() == pytest.approx([3, 0.6], rel=0.01)
    assert found.loc["volume", "mean"] == pytest.approx(4)
    worth = fit.worth(new, new, asked["new"], history=False, best=1)
    assert worth.loc[worth["pick"] == 1, ["output", "site", "day"]].to_numpy().tolist() == [
        ["level", "new", 3]
    ]
    assert len(worth) == 12 and worth.query("site == 'p'")["variance_reduction"].max() < 0.01


@pytest.mark.slow
def test_worth_agrees_with_refits():
    table = questions.worth_against_refits("max(y)", 8)
    assert abs(table["variance_reduction"] - table["refits"]).max() < 0.1


def test_a_calibrations_quantities_share_their_runs_and_keep_to_the_measured_rows():
    def tank(x, theta):
        return theta["a"] * np.cumsum(np.asarray(x["u"]))

    y = np.random.default_rng(0).normal(2 * np.cumsum(U), NOISE)
    y[-1] = np.nan

    def fitted(quantities, **inference):
        given = {"noise": {"sd": NOISE}, "quantities": quantities, "inference": inference}
        with pytest.warns(jaxcal.JaxcalWarning, match="1 rows with a missing"):
            return jaxcal.calibrate(tank, {"u": U}, y, {"a": cases.PRIORS["a"]}, **given).info

    one, two = (fitted(asked, method="map") for asked in (["max(y)"], ["max(y)", "mean(y)"]))
    assert one["simulator_calls"] == two["simulator_calls"]
    assert two["quantities"]["max(y)"]["mean"] == pytest.approx(2 * U.sum(), rel=0.03)
    within = fitted(["max(y)"], max_runs=200)
    assert within["quantities"]["max(y)"]["mean"] == pytest.approx(2 * U[:-1].sum(), rel=0.03)
    assert any("of the 11 rows that were measured" in note for note in within["notes"])
