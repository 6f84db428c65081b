"""What a formula means, and what its mistakes look like."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cfimp.base.errors import CfimpError
from cfimp.columns.factors import FACTORS
from cfimp.columns.functions import ALIASES, FUNCTIONS, SCALINGS
from cfimp.designs.build import build_study
from cfimp.formula.parser import MAX_FORMULA_LENGTH
from cfimp.formula.shapes import CURVES
from cfimp.formula.tokens import MAX_NESTING
from cfimp.study.new_rows import encode_new

N = 60
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({name: RNG.uniform(1, 3, N) for name in "yabc"}).assign(
    w=np.arange(N) % 2, sex=["f", "m", "x (other)"] * (N // 3), id=np.arange(N)
)
A, B = DATA.a.to_numpy(), DATA.b.to_numpy()


def computed(expression, data=DATA, **options):
    return build_study(f"y ~ w | {expression} + id", data, **options).X[:, 0]


@pytest.mark.parametrize(
    ("modifiers", "terms"),
    [
        ("a + b + a", ["a", "b"]),
        ("a + (b + c)", ["a", "(b + c)"]),
        ("a + (a+b) + (b + a)", ["a", "(a + b)"]),
        ("((a + b) + c) + (sex + id)", ["(a + b + c)", "(a + b)", "(sex + id)"]),
        ("(a)", ["a"]),
        (".", ["a", "b", "c", "sex"]),
        (". - id - y", ["a", "b", "c", "sex"]),
        (". - (id + sex)", ["a", "b", "c"]),
        ("(a + b) + . - id | c", ["(a + b)", "sex"]),
        ("a + (. - id - sex)", ["a", "(b + c)"]),
        ("a + b - b", ["a"]),
        ("a + (a + b + c - a)", ["a", "(b + c)"]),
        ("C(id) + factor(a) + sex", ["id", "a", "sex"]),
        ("log(a) + a + I(a**2) + I(a^3)", ["a"]),
        ("I(a / b**2)", ["I(a / b**2)"]),
        ("a*b + c:id", ["a", "b", "c", "id"]),
        ("a +\n\tb", ["a", "b"]),
    ],
)
def test_terms(modifiers, terms):
    assert list(build_study(f"y ~ w | {modifiers}", DATA).terms) == terms


def test_dropping_a_variable_drops_all_that_is_computed_from_it():
    study = build_study("y ~ w | a + log(a) + I(a / b) + c | sex", DATA)
    assert study.variables == {"a": (0, 1, 2), "I(a / b)": (2,), "c": (3,)}
    assert (study.names.n_modifiers, study.names.adjust_only) == (4, {"sex": (4,)})
    assert study.categorical.tolist() == [False] * 4 + [True]


def test_interactions_get_a_note():
    assert "interactions" in build_study("y ~ w | a*b", DATA).notes[0]


def test_the_dot_skips_the_design():
    study = build_study("y ~ w | .", DATA.assign(p=0.4), weights="a", cluster="id", propensity="p")
    assert list(study.terms) == ["b", "c", "sex"]


def test_named_groups():
    study = build_study("y ~ w | a + (b + c)", DATA, groups={"Late": ["c", "b"], "Early": ["a", "b"]})
    assert study.names.groups == {"Late": ("c", "b"), "Early": ("a", "b")}
    assert list(study.terms) == ["a", "Late", "Early"]


@pytest.mark.parametrize("groups", [{"G": ["a", "id"]}, {"G": "a"}, {"G": []}, {"a": ["a", "b"]}, ["a"]])
def test_bad_groups(groups):
    with pytest.raises(CfimpError, match="group"):
        build_study("y ~ w | a + b", DATA, groups=groups)


@pytest.mark.parametrize(
    "written",
    [
        *(
            "age.years",
            "âge",
            "Возраст",
            "आयु",
            "µg",
            "scale",
            "C",
            "pi",
            "class",
            "index",
            "2nd",
        ),
        *(
            "`il-6`",
            "`1971`",
            "`it's (x`",
            "`a\\b`",
            "`{{ 7*7 }}`",
            "`a | b ~ c`",
            "`.`",
            "`in`",
        ),
    ],
)
def test_column_names(written):
    name = written.strip("`")
    study = build_study(f"y ~ w | {written} + log({written})", DATA.rename(columns={"a": name}))
    assert list(study.terms) == [name]
    np.testing.assert_array_equal(study.X, np.c_[A, np.log(A)])


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("I(2 * a^2 + 1)", 2 * A**2 + 1),
        ("I(-a^2)", -(A**2)),
        ("I(a %% 1 + a // 1e0)", A % 1 + A // 1),
        ("I(a > 2 & b < 2)", (A > 2) & (B < 2)),
        ("I(!(a > 2) | b < 2)", (A <= 2) | (B < 2)),
        ("I(1.5 < a <= 2.5)", (A > 1.5) & (A <= 2.5)),
        ("I(sex == 'x (other)')", DATA.sex == "x (other)"),
        ("I('M' != sex)", DATA.sex != "m"),
        ("I(sex %in% c('f', 'm'))", DATA.sex.isin(["f", "m"])),
        ("I(id not in [1, 2])", ~DATA.id.isin([1, 2])),
        ("np.log(a)", np.log(A)),
        ("log(a, base=2)", np.log2(A)),
        ("round(a, 1)", A.round(1)),
        ("pmin(a, b)", np.minimum(A, B)),
        ("clip(a, 1.5, 2)", A.clip(1.5, 2)),
        ("ifelse(a > 2, log(a - 2), NA)", np.log(np.where(A > 2, A - 2, np.nan))),
        ("where(a > 2, 'old', 'new')", A > 2),
        ("cut(a, [1.5, 2.5])", pd.cut(A, [0, 1.5, 2.5, 9]).codes),
        ("I(a > median(a))", np.median(A) < A),
        ("scale(a)", (A - A.mean()) / A.std(ddof=1)),
    ],
)
def test_expressions(expression, expected):
    np.testing.assert_allclose(computed(expression), np.asarray(expected, dtype=float))


def test_missing_values_stay_missing_and_spoil_nothing_else():
    data = DATA.assign(a=DATA.a.mask(DATA.id < 5), sex=DATA.sex.mask(DATA.id < 5))
    np.testing.assert_allclose(computed("center(a)", data), data.a - data.a.mean())
    for expression in ("I(a > 2)", "C(sex)", "I(sex != 'f')", "I(a^0)", "cut(a, [2])"):
        np.testing.assert_array_equal(np.isnan(computed(expression, data)), data.a.isna())
    np.testing.assert_array_equal(computed("I(is.na(a) | a > 2)", data), data.a.isna() | (data.a > 2))


def test_outcome_and_treatment_may_be_expressions():
    study = build_study("log(y) ~ I(a > 2) | b", DATA)
    np.testing.assert_array_equal(study.y, np.log(DATA.y))
    np.testing.assert_array_equal(study.w, A > 2)
    assert build_study("I(y - a) ~ w | a", DATA).terms == {"a": ("a",)}


def test_context():
    context = {"k": 3, "tanh": np.tanh, "extra": B, "keep": ["f"]}
    result = computed("I(tanh(a) * k + extra * (sex in keep))", context=context)
    np.testing.assert_allclose(result, np.tanh(A) * 3 + B * (DATA.sex == "f"))
    with pytest.raises(CfimpError, match="one value for each row"):
        computed("extra", context={"extra": B[1:]})


@pytest.mark.parametrize(
    ("formula", "marked", "message"),
    [
        ("y ~ w | a + sexx", "sexx", "Did you mean 'sex'"),
        ("y ~ w | log(sexx)", "sexx", "Did you mean 'sex'"),
        ("y ~ w | il-6", "il", "`il-6`"),
        ("y ~ w | a + + b", "+", "missing before"),
        ("y ~ w | a b", "b", "operator"),
        ("y ~ w | a +", "+", "ends here"),
        ("y ~ w | (a + b", "(", "never closed"),
        ("y ~ w | a)", ")", "no opening"),
        ("y ~ w | `a", "`", "never closed"),
        ("y ~ w | a^2", "^", "I(x^2)"),
        ("y ~ w + a", "", "no | between"),
        ("y | w ~ a", "|", "out of place"),
        ("y ~ w | a | b | c", "|", "out of place"),
        ("y ~ w + a | b", "w + a", "treatment must be one"),
        ("y ~ 1 | a", "1", "intercept"),
        ("y ~ w | a - b", "b", "I(a - b)"),
        ("y ~ w | a + log(y)", "log(y)", "is the outcome"),
        ("y ~ w | w", "w", "is the treatment"),
        ("y ~ w | . | .", ".", "only once"),
        ("y ~ w | lgo(a)", "lgo", "Unknown function"),
        ("y ~ w | log(poly(a, 2))", "poly", "curves"),
        ("y ~ w | sqrt(a, b)", "sqrt(a, b)", "sqrt(x)"),
        ("y ~ w | I(1 + log(sex))", "log(sex)", "needs numbers"),
        ("y ~ w | log(id)", "log(id)", "1 row (index 0)"),
        ("y ~ w | I(sqrt(a - 2) > 0)", "I(sqrt(a - 2) > 0)", "undefined"),
        ("y ~ w | I(2)", "I(2)", "no column"),
        ("y ~ w | print(a)", "print", "Unknown function"),
        ("y ~ w | I(a.__class__)", "a.__class__", "no column"),
        ("y ~ w | I(a[0])", "a[0]", "not allowed"),
        ("y ~ w | I(lambda: a)", ":", "not allowed"),
        ("y ~ w | I(a * N)", "N", "no column"),
    ],
)
def test_a_mistake_gets_a_caret(formula, marked, message):
    with pytest.raises(CfimpError, match=re.escape(message)) as caught:
        build_study(formula, DATA.assign(**{"il-6": A}))
    line, carets = str(caught.value).splitlines()[-2:]
    assert line[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    "modifiers",
    [
        "a + " * (MAX_FORMULA_LENGTH // 4) + "a",
        "(" * (MAX_NESTING + 1) + "a" + ")" * (MAX_NESTING + 1),
        "I(" + "a + " * 1000 + "a)",
        "I(" + "-" * 390 + "a)",
    ],
    ids=["length", "nesting", "tokens", "depth"],
)
def test_limits(modifiers):
    with pytest.raises(CfimpError, match="the limit is"):
        build_study(f"y ~ w | {modifiers}", DATA)


def test_long_formulas_within_the_limits():
    assert list(build_study("y ~ w | " + "a + " * 5000 + "b", DATA).terms) == ["a", "b"]
    np.testing.assert_allclose(computed("I(" + "a + " * 190 + "a)"), 191 * A)


def test_the_manual_lists_every_function():
    page = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text(encoding="utf-8")
    assert [
        name for name in (*FUNCTIONS, *FACTORS, *CURVES, *SCALINGS, *ALIASES) if f"`{name}" not in page
    ] == []


NAMES = st.sampled_from(["a", "b", "sex", "id", "w", "`c`", "0", "2.5", "1e999", "'f'", "NA", "TRUE", "[]"])
EXPRESSIONS = st.recursive(
    NAMES,
    lambda inner: st.one_of(
        st.builds(
            "({} {} {})".format,
            inner,
            st.sampled_from([*"+-*/^<&|,", "==", "!=", "in"]),
            inner,
        ),
        st.builds(
            "{}({})".format,
            st.sampled_from([*FUNCTIONS, *FACTORS, *SCALINGS, "poly", "ns", "strata"]),
            st.lists(inner, max_size=3).map(", ".join),
        ),
    ),
    max_leaves=6,
)
SOUP = st.lists(
    st.one_of(NAMES, st.sampled_from([*"+-*/^>!1:|~()[].,`'\"%= \n", "I(", "%in%"]), st.characters()),
    max_size=9,
)


@pytest.mark.slow
@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(
        ["{}", "y ~ w | {}", "y ~ w | a + I({})", "I({}) ~ w | c", "y ~ I({}) | c", "y ~ {} | c"]
    ),
    st.one_of(EXPRESSIONS, SOUP.map("".join)),
)
def test_any_formula_gives_a_study_or_our_error(template, text):
    try:
        study = build_study(template.format(text), DATA)
    except CfimpError:
        return
    assert np.isfinite(study.y).all()
    assert np.isfinite(study.w).all()
    assert not np.isinf(study.X).any()
    np.testing.assert_array_equal(
        encode_new(study, DATA.loc[study.index]), study.X[:, : study.names.n_modifiers]
    )
