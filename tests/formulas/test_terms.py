import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mmlr_bayes as mb
from tests.support.helpers import TABLE, WEATHER, design_of, gls
from tests.support.marks import stops_at

WIDE = TABLE.assign(
    p=TABLE["k"] * 10**6, q=TABLE["k"] * 10**13, a=TABLE["k"] > 2, b=TABLE["x1"] > 0
)
P, Q, A, B, K, X = (WIDE[name].to_numpy(float) for name in ("p", "q", "a", "b", "k", "x1"))


def columns(terms, data=WIDE):
    return design_of(mb.Model(f"y ~ {terms}", data, WEATHER)).rows.x[:, 1:]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(p**3)", P**3),
        ("p:q", P * Q),
        ("np.power(p, 3)", P**3),
        ("np.square(q)", Q**2),
        ("I(p.pow(3))", P**3),
        ("poly(p, 3, raw=True)", np.column_stack([P, P**2, P**3])),
        ("scale(q, center=False)", Q / np.sqrt(Q @ Q / 199)),
        ("I(k**-1)", 1 / K),
        ("I(a + b)", A + B),
        ("I((k > 2) - (x1 > 0))", A - B),
        ("np.exp(a)", np.exp(A)),
        ("I(-a)", -A),
        ("I(~(k % 2))", 1 - K % 2),
        ("I(a ^ b)", A != B),
        ("I((k % 2) & a)", K % 2 * A),
        ("exp10(x1)", 10**X),
        ("I(q << 30)", Q * 2**30),
        ("np.where(a, p**3, 0)", A * P**3),
    ],
)
def test_arithmetic_is_on_real_numbers(term, expected):
    assert_allclose(columns(term), np.reshape(expected, (200, -1)), rtol=1e-12)


OPERANDS = st.sampled_from(["p", "q", "k", "a", "x1", "2", "(k > 3)"])
EXPRESSIONS = st.recursive(
    OPERANDS,
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("({} ** {})".format, inner, st.sampled_from("23")),
        st.builds("{}({})".format, st.sampled_from(["np.square", "abs", "-", "np.tanh"]), inner),
    ),
    max_leaves=5,
)


@settings(max_examples=150)
@given(EXPRESSIONS, st.sampled_from(["int8", "uint8", "Int32", "int64[pyarrow]", "float32"]))
def test_columns_equal_a_plain_evaluation_in_floats(code, dtype):
    floats = {name: WIDE[name].to_numpy(float) for name in ("p", "q", "k", "a", "x1")}
    with np.errstate(all="ignore"):
        plain = code.replace("(k > 3)", "(1.0 * (k > 3))").replace("2", "np.float64(2)")
        expected = eval(plain, {"np": np}, floats) + floats["x1"]
    data, formula = WIDE.astype({"k": dtype}), f"y ~ 0 + I({code} + x1)"
    if not np.isfinite(expected).all():
        with pytest.raises(mb.InputError, match=r"infinite|by zero"):
            mb.Model(formula, data, WEATHER)
    elif expected.any():
        assert_allclose(
            design_of(mb.Model(formula, data, WEATHER)).rows.x[:, 0], expected, rtol=1e-12
        )


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("C(k)", "C(k)[T.7]"),
        ("C(k // 4 * 2)", "C(k // 4 * 2)[T.2]"),
        ("C(np.minimum(k, 3))", "C(np.minimum(k, 3))[T.3]"),
        ("I(k.astype(str))", "I(k.astype(str))[T.7]"),
        ("C(k > 3)", "C(k > 3)[T.True]"),
        ("np.where(k > 3, 'hi', 'lo')", "np.where(k > 3, 'hi', 'lo')[T.lo]"),
    ],
)
def test_categories_keep_their_labels(term, name):
    fit = gls(f"y ~ {term}")
    assert fit.beta.index[-1] == name
    assert_allclose(fit.predict(TABLE[:9])["mean"], fit.predict()["mean"][:9])


@pytest.mark.parametrize("name", ["C", "np", "scale", "Sum", "contr", "I", "log", "abs", "Q"])
def test_a_column_never_hides_a_function(name):
    terms = "C(g, Sum) + scale(np.log(k)) + I(abs(Q('x1'))) + C(k > 4, contr.sum) + log(duration)"
    data = TABLE.assign(**{name: np.cos(np.arange(200))})
    assert_allclose(columns(terms, data), columns(terms, TABLE))
    assert_allclose(columns(f"{terms} + I(2 * {name})", data)[:, -1], 2 * data[name])


@pytest.mark.parametrize(
    "names",
    [("rain %", "rain $"), ("a b c", "a b"), ("a", "class"), ("1", "it's"), ("µ", "wind.speed")],
)
def test_quoted_names_stay_apart(names, tmp_path):
    data = TABLE.assign(**{names[0]: 100 + TABLE["x1"], names[1]: TABLE["k"]})
    u, v = (f"`{name}`" for name in names)
    fit = gls(f"y ~ scale({u}) + scale({v}) + I({u} * {v}) + {u}:I({v} > 3)", data)
    plain = gls("y ~ scale(x1) + scale(k) + I((100 + x1) * k) + I(100 + x1):I(k > 3)")
    assert_allclose(fit.beta, plain.beta, rtol=1e-7)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(mb.load(tmp_path / "fit.nc").predict(data[:2]), plain.predict(TABLE[:2]))


def test_other_ways_to_name_a_column():
    expected = columns("scale(x1)")
    assert_allclose(columns("scale(Q('x1'))"), expected)
    assert_allclose(columns("scale(µ)", TABLE.assign(µ=TABLE["x1"])), expected)
    assert_allclose(columns("`1`", TABLE.assign(**{"1": X}))[:, 0], X)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + x1**2", r"I\(x1\*\*2\)"),
        ("y ~ x1 + k^2", r"I\(k\*\*2\)"),
        ("y ~ x1 + x1:x1", r"I\(x1 \* x1\)"),
        ("y ~ x1 * x1", r"I\(x1 \* x1\)"),
        ("y ~ x1 - k", r"I\(\.\.\. - k\)"),
        ("y ~ -x1", r"I\(\.\.\. - x1\)"),
        ("y ~ x1 / k", r"I\(x1 / k\)"),
        ("y ~ x1 + C(k > 0)", "single category"),
    ],
)
def test_no_term_vanishes_unannounced(formula, message):
    with pytest.warns(mb.MMLRWarning, match=message):
        gls(formula)


@pytest.mark.parametrize(
    "terms", ["(x1 + k)**2", "x1 * k - x1:k", "g / x1", "0 + g", "x1 - 1", "x1 %in% g", "{x1 + 1}"]
)
def test_the_operators_proper_uses_are_quiet(terms):
    from formulaic import model_matrix

    assert list(gls(f"y ~ {terms}").beta.index) == list(model_matrix(terms, TABLE))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ k + I(k^2)", r"x\*\*2"),
        ("y ~ I(x1^2)", r"x\*\*2"),
        ("y - x1 ~ 1", r"I\(\.\.\. - x1\)"),
        ("y - 1 ~ x1", r"I\(\.\.\. - 1\)"),
        ("y**2 ~ x1", r"I\(y\*\*2\)"),
        ("y / duration ~ x1", r"I\(y / duration\)"),
        ("y ~ x1 / 2", r"inside I\(\)"),
        ("y ~ .", "'every other column'.*List the terms"),
        ("y ~ I(2 * offset(x1))", r"offset\(\).*by itself"),
        ("y ~ factor(g)", r"factor\(\).*C\(g\)"),
        ("y ~ as.factor(g)", r"as.factor\(\).*C\(g\)"),
        ("y ~ sqrt(k)", r"np.sqrt\("),
        ("y ~ math.log(k)", r"np.log\("),
        ("y ~ mine(k)", r"mine\(\).*as a column"),
        ("y ~ scale(wind.speed)", "`wind.speed`"),
        ("y ~ wind speed", "backticks"),
        ("y ~ np.log(g)", "'g' must hold numbers"),
        ("y ~ I(max * 2)", "no column 'max'"),
        ("y ~ I(x1.mean())", "value for each row"),
        ("y ~ Intercept", "Two terms are called 'Intercept'"),
        ("y ~ I(k * 9**9**9)", "cannot be evaluated"),
        ("y ~ (x1 + k + g)**40", "too many terms"),
    ],
)
def test_errors_name_the_cause(formula, message):
    with pytest.raises(mb.InputError, match=message):
        gls(formula, TABLE.assign(Intercept=X, **{"wind.speed": X}))


@stops_at("only row 17,")
@pytest.mark.parametrize("label", ["A", "z"])
@pytest.mark.parametrize("terms", ["x1 + g", "x1 * g", "x1 + C(g, Sum)"])
def test_a_category_of_one_row_is_named(terms, label):
    data = TABLE.assign(g=TABLE["g"].mask(TABLE.index == 17, label))
    with pytest.raises(mb.MMLRWarning, match="only row 17,"):
        mb.Model("y ~ g", data, WEATHER).fit_mle("moments")
    with pytest.raises(mb.InputError, match=f"category '{label}' .* only row 17,"):
        gls(f"y ~ {terms}", data)


@pytest.mark.parametrize(
    "term",
    [
        "I(k > k.median())",
        "I(k >= k.max())",
        "I(x1 > np.quantile(x1, 0.99))",
        "I(x1.rank() > 198)",
        "I(x1 > 2 + x1.groupby(g).transform('mean'))",
        "scale(x1 > x1.iloc[5])",
        "I(k.cumsum() > 100)",
    ],
)
@pytest.mark.parametrize("shift", range(3))
def test_a_term_of_the_whole_column_is_always_refused_at_prediction(term, shift):
    # Normal scores in a fixed order, since a few must lie beyond 2 whatever was drawn.
    table = TABLE.assign(x1=stats.norm.ppf((np.arange(200) * 37 % 200 + 0.5) / 200))
    fit = gls(f"y ~ {term}", table.iloc[np.roll(np.arange(200), shift)], shared=[term])
    with pytest.raises(mb.InputError, match="depends on the other rows"):
        fit.predict(table[:1])


@pytest.mark.parametrize(
    "term",
    [
        "I(x1.abs())",
        "I(g.str.upper())",
        "I(k.isin([1, 2]))",
        "I(t.dt.hour)",
        "I(x1.apply(lambda v: v * v))",
        "I(level > 'low')",
        "I(level.cat.codes)",
        "scale(x1, center=x1.median())",
    ],
)
def test_a_term_of_its_own_row_predicts_whatever_the_new_types(term):
    data = TABLE.assign(
        t=pd.date_range("2024-01-01", periods=200, freq="h", tz="Europe/Riga"),
        level=pd.Categorical.from_codes(np.arange(200) % 3, ["low", "mid", "high"], ordered=True),
    )
    fit = gls(f"y ~ {term}", data)
    new = data[1:3].astype({"level": object, "k": "category"})
    new["t"] = new["t"].dt.tz_convert("UTC")
    assert_allclose(fit.predict(new)["mean"], fit.predict()["mean"][1:3])


def test_a_comparison_across_types_is_refused():
    with pytest.raises(mb.InputError, match="'k' must hold numbers"):
        gls("y ~ I(k == 1)").predict(TABLE.astype({"k": str}))
    with pytest.raises(mb.InputError, match="same type"):
        gls("y ~ I(k == '1')", TABLE.astype({"k": str})).predict(TABLE)


ODD = WIDE.assign(g=np.resize(list("uvw"), len(WIDE)), **{"wind speed": K + X**2, "class": K})


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(x1 + p) / k", (X + P) / K),
        ("x1 - x1:k", X - X * K),
        ("x1 - `wind speed`", X - K - X**2),
        ("`class`**2", K**2),
        ("(x1:k)**2", (X * K) ** 2),
    ],
)
def test_advice_on_arithmetic_can_be_followed(terms, expected):
    with pytest.warns(mb.MMLRWarning) as caught:
        columns(terms, ODD)
    advice = re.search(r"write (I\(.*\))[.;]", str(caught[0].message))[1]
    assert_allclose(columns(advice.replace("...", "x1"), ODD)[:, 0], expected)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("1 - offset(np.sqrt(k))", -np.sqrt(K)),
        ("1 - offset(k + x1)", -K - X),
        ("offset(k)^2", K**2),
    ],
)
def test_advice_on_an_offset_can_be_followed(terms, expected):
    with pytest.warns(mb.MMLRWarning) as caught:
        columns(terms)
    advice = re.search(r"write (.*)\.$", str(caught[0].message))[1]
    model = mb.Model(f"y ~ 1 + {advice.lstrip('+')}", WIDE, WEATHER)
    assert_allclose(design_of(model).rows.offset, expected)


def test_other_advice_can_be_followed():
    with pytest.raises(mb.InputError, match="smooth curve") as caught:
        columns("s(x)")
    for advice in re.search(r"write (.*)\.$", str(caught.value))[1].split(" or "):
        assert columns(advice, WIDE.assign(x=X)).shape[1] == 4
    codes = WIDE.assign(**{"site code": ["1", "2"] * 100})
    with pytest.raises(mb.InputError, match="For categories") as caught:
        columns("`site code`", codes)
    assert columns(re.search(r"C\(.*\)", str(caught.value))[0], codes).sum() == 100
    for terms in ("g**2", "x1 - C(g)"):
        with pytest.warns(mb.MMLRWarning, match=r"(just g|does nothing)\.$"):
            columns(terms, ODD)


def test_text_is_not_repeated_by_a_product():
    with pytest.raises(mb.InputError, match="'dose' must hold numbers"):
        columns("I(dose * 2)", WIDE.assign(dose=["1.5", "2.5"] * 100))


@pytest.mark.parametrize("terms", ["C(id)", "name", "x1:C(id)", "C(id % 100):C(id // 100)"])
def test_too_many_categories_are_refused(terms):
    data = pd.concat([TABLE] * 30, ignore_index=True)
    data = data.assign(id=data.index, name="p" + data.index.astype(str))
    with pytest.raises(mb.InputError, match=r"limit is 5,000 for 6,000 rows.*groups="):
        mb.Model(f"y ~ {terms}", data, WEATHER)
    with pytest.raises(mb.InputError, match="limit is 5,000"):
        mb.Model("y ~ 1", data, WEATHER, noise=f"~ {terms}")
    with pytest.raises(mb.InputError, match="limit is 1,000"):
        mb.estimate_rates(data, covariates=f"~ {terms}")
