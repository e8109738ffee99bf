"""The language of constraints and quantities, against Python's own arithmetic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcal.errors import InputError
from jaxcal.expressions.along import Axis
from jaxcal.expressions.evaluation import Evaluator, check_names
from jaxcal.expressions.syntax import parse

VALUES = {"a": 1.5, "b": 0.25, "wall.k": 4.0, "k[0]": 1.0, "odd name": 7.0, "k": [1.0, 3.0, 2.0]}


def evaluator(text):
    expression = parse(text)
    check_names(expression, VALUES)
    return Evaluator(expression, lambda name: np.atleast_1d(VALUES[name])), expression.root


def value(text):
    own, root = evaluator(text)
    return own.value(root)


def holds(text):
    own, root = evaluator(text)
    return (np.hstack(own.margins(root)) > 0).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 - 2 - 3", -4),
        ("2 ^ 3 ** 2", 512),
        ("-2 ** 2 + 2 ** -1", -3.5),
        ("8 / 4 / 2 × −1e1", -10),
        ("wall.k + k[0] + `odd name`", 12),
        ("sum(k) + max(k) * min(a, b, 1) - mean(diff(k))", 6.25),
        ("abs(cos(pi)) + sqrt(exp(log(4)))", 3),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx([expected])


SUMS = st.recursive(
    st.sampled_from(["a", "b", "2.0", ".5", "3e0"]),
    lambda parts: st.one_of(
        st.tuples(parts, st.sampled_from([" + ", "-", " * "]), parts).map("".join),
        parts.map("({})".format),
        parts.map("-{}".format),
        parts.map("{}/2".format),
        parts.map("({})**2".format),
    ),
    max_leaves=8,
)
COMPARISON = st.sampled_from([" < ", "<=", " > ", ">="])
CONDITIONS = st.recursive(
    st.one_of(
        st.tuples(SUMS, COMPARISON, SUMS), st.tuples(SUMS, COMPARISON, SUMS, COMPARISON, SUMS)
    ).map("".join),
    lambda parts: st.one_of(
        st.tuples(parts, st.sampled_from([" and ", " or "]), parts).map("".join),
        parts.map("({})".format),
        parts.map("not {}".format),
    ),
    max_leaves=4,
)


@settings(max_examples=60)
@pytest.mark.filterwarnings("ignore:Generating overly large repr")
@given(SUMS, CONDITIONS)
def test_it_agrees_with_python(number, condition):
    assert value(number) == pytest.approx([eval(number, dict(VALUES))])
    assert holds(condition) == bool(value(condition)) == eval(condition, dict(VALUES))


@settings(max_examples=200)
@given(st.text("ab k[]0.()<>=+-*/^,`e&|!'_\n", max_size=12) | st.text(max_size=6))
def test_any_text_is_read_or_refused(text):
    try:
        assert holds(text) in (True, False)
    except InputError as error:
        assert "at character" in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a < bb", "character 5: there is no 'bb'. Did you mean 'b'"),
        ("a = b", "character 3: .*Compare with"),
        ("a == b", "equality has no prior mass"),
        ("a + b", "no condition"),
        ("(a < b", "character 7: expected an operator or '\\)', but found the end"),
        ("a < 2b", "character 6: expected an operator"),
        ("__import__(a) < 1", "no function '__import__'"),
        ("sqrt(a, b) < 1", "one argument"),
        ("diff(k) < k", "2 values, and the other 3"),
        ("(" * 500 + "a", "too long or deep"),
        ("+".join("a" * 500) + "<1", "too long or deep"),
    ],
)
def test_faults_name_their_place(text, message):
    with pytest.raises(InputError, match=message):
        holds(text)


@given(
    st.lists(st.tuples(st.integers(0, 30), st.floats(-5, 5)), min_size=2, unique_by=lambda p: p[0]),
    st.floats(-5, 5),
)
def test_functions_along_an_axis_agree_with_a_fine_grid(points, level):
    places, values = np.array(points, float).T
    order = np.argsort(places)
    edges = np.linspace(places.min(), places.max(), 100_001)
    middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    fine = np.interp(middles, places[order], values[order])
    axis = Axis(places, [np.arange(len(places))])

    def along(text):
        expression = parse(text)
        check_names(expression, ["y"], has_axis=True)
        return (
            Evaluator(expression, lambda _: values, lambda *_: axis).value(expression.root).item()
        )

    assert along("integral(y)") == pytest.approx(fine.sum() * width, abs=1e-3)
    lower, upper = ((fine > level + margin).sum() * width for margin in (1e-9, -1e-9))
    assert lower - 0.01 <= along(f"time_above(y, {level})") <= upper + 0.01
    assert along(f"at(y, {middles[777]})") == pytest.approx(fine[777], abs=1e-9)
    assert along("at(y, peak_time(y))") == values.max()
