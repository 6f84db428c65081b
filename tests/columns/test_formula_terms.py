"""Terms that are written as in R: removals, curves, intercepts, comparisons, strata and clusters."""

import itertools
import random
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp.base.errors import CfimpError
from cfimp.columns.covariates import lay_out
from cfimp.columns.scope import Scope
from cfimp.designs.build import build_study
from cfimp.formula.parser import parse_formula
from cfimp.study.new_rows import encode_new

from support import QUICK

N = 120
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({name: RNG.uniform(1, 3, N) for name in "yabcd"}).assign(
    w=np.arange(N) % 2, site=["east", "north", "south"] * (N // 3)
)
NUMBERS = DATA.drop(columns="site")


def terms_of(modifiers, data=NUMBERS):
    return list(build_study(f"y ~ w | {modifiers}", data).terms)


@pytest.mark.parametrize(
    ("modifiers", "terms"),
    [
        ("a*b + c - a:b", "a b c"),
        ("a*b - b:a", "a b"),
        ("a*b*c - a:b:c", "a b c"),
        ("(a + b + c)^2 - a:b", "a b c"),
        ("(a + b + c)**2", "a b c"),
        (". - a:b", "a b c d"),
        (". + a:b - a:b", "a b c d"),
        (". - a*b", "c d"),
        (".^2", "a b c d"),
        (".^3 - a:b", "a b c d"),
        ("(. - a)^2", "b c d"),
        ("a*b - a", "a b"),
        ("a*b - a - a:b", "b"),
        ("c + a:b - a:b", "c"),
        ("a*b*c - a*b", "a b c"),
        ("a*b + c - a*b", "c"),
        ("a - b + b", "a b"),
        ("a/b - a:b", "a"),
        ("a/(b + c)", "a b c"),
        ("d + (a + b) %in% c - a:c", "d b c"),
        ("a + ns(a, 3) - ns(a, 3)", "a"),
        ("-1 + a + 0 + b + 1 - 1", "a b"),
    ],
)
def test_removal(modifiers, terms):
    assert terms_of(modifiers) == terms.split()
    adjusted = build_study(f"y ~ w | e | {modifiers}", NUMBERS.assign(e=DATA.a**2)).names.adjust_only
    assert list(adjusted) == terms.split()


@pytest.mark.parametrize(
    ("modifiers", "terms"),
    [
        ("(a + b)*c", ["(a + b)", "c"]),
        ("(a + b)*c - a:c", ["(a + b)", "c"]),
        ("(a*b - a:b) + c", ["(a + b)", "c"]),
        ("((a + b) + c)^2", ["(a + b)", "c"]),
        ("((a + b)^2 + c) + d", ["(a + b + c)", "d"]),
        ("(a + b + c) + a:d - a", ["(b + c)", "a", "d"]),
        ("(ns(a, 3) + s(b, c)) + d", ["(a + b + c)", "d"]),
        ("(a + b + 1)", ["(a + b)"]),
    ],
)
def test_which_parentheses_are_groups(modifiers, terms):
    assert terms_of(modifiers) == terms


def random_terms(rng, depth):
    """Return a random formula, its precedence, and every term of it, written out by R's rules."""
    if depth == 0:
        name = rng.choice("abcd")
        return name, 9, {frozenset(name)}
    symbol, rank = rng.choice([("+", 1), ("+", 1), ("*", 2), ("/", 2), ("%in%", 3), (":", 4), ("^", 5)])
    (left, left_rank, first), (right, right_rank, second) = (
        random_terms(rng, rng.randrange(depth)) for _ in range(2)
    )
    if symbol == "^":
        power = rng.choice([2, 3])
        terms = {frozenset().union(*some) for some in itertools.product(first | second, repeat=power)}
        return f"({left} + {right})^{power}", rank, terms
    products = {one | other for one in first for other in second}
    terms = {
        "+": first | second,
        ":": products,
        "*": first | second | products,
        "/": first | {other.union(*first) for other in second},
        "%in%": {one.union(*second) for one in first},
    }[symbol]
    left, right = (left if left_rank >= rank else f"({left})"), (right if right_rank > rank else f"({right})")
    return f"{left} {symbol} {right}", rank, terms


@pytest.mark.slow
def test_removal_agrees_with_writing_out_every_term():
    rng, shrunk = random.Random(1), 0
    for _ in range(1500):
        text, _, terms = random_terms(rng, 3)
        if rng.random() < 0.2:
            text, terms = f". + {text}", terms | {frozenset(name) for name in "abcd"}
        named = set().union(*terms)
        for sign in rng.choices("--+", k=rng.randrange(1, 5)):
            other, rank, others = random_terms(rng, rng.randrange(3))
            if sign == "+" or set().union(*others) <= named:
                text += f" {sign} {other if rank > 1 else f'({other})'}"
                terms = terms | others if sign == "+" else terms - others
                named |= set().union(*others)
        expected = set().union(*terms)
        shrunk += expected < named
        if expected:
            layout = lay_out(parse_formula(f"y ~ w | {text}"), Scope(NUMBERS, None), None)
            assert {covariate.variable for covariate in layout.modifiers} == expected, text
        else:
            with pytest.raises(CfimpError, match="No column is left"):
                terms_of(text)
    assert shrunk > 200


@pytest.mark.slow
def test_wide_interactions_are_not_written_out():
    names = [f"x{j}" for j in range(300)]
    wide = pd.concat([DATA[["y", "w"]], pd.DataFrame(RNG.normal(size=(N, 300)), columns=names)], axis=1)
    assert terms_of(".^9 - x1:x2", wide) == terms_of("*".join(names) + " - x1:x2", wide) == names
    with pytest.raises(CfimpError, match="too many interactions"):
        terms_of(f"{'*'.join(names)} - {':'.join(names)}", wide)


def test_a_variable_that_outlives_its_removal_is_named():
    assert "does not leave out 'a'" in build_study("y ~ w | .^2 - a", NUMBERS).notes[0]


def test_columns_called_0_and_1_are_not_intercepts():
    data = NUMBERS.rename(columns={"a": 0, "b": 1})
    assert terms_of("0 + 1", data) == ["0", "1"]
    assert terms_of(". - 1", data) == ["0", "c", "d"]


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("w | poly(a, 2) + ns(b, 3) + bs(c) + rcs(d, 4) + 0", "a + b + c + d"),
        ("w | (a + s(b))^2 - a:s(b) - 1", "a + b"),
        ("w | splines::ns(a, knots = quantile(a, c(.3, .6)), Boundary.knots = c(1, 3))", "a"),
        ("w | stats::poly(a, b, degree = 2, raw = T) + poly(c, k) + ns(x = c)", "a + b + c"),
        ("w | s(a, k = 5, bs = 'cr', by = site) + te(b, c)", "a + site + b + c"),
        ("w | a + rms::rcs(log(a), c(0.2, 0.5, 0.8)) | bs(b, df = 4)", "a + log(a) | b"),
        ("w | ns(a, 3) + .", "a + ."),
        ("0 + w | a", "a"),
        ("w - 1 | a", "a"),
        ("-1 + w | a | 1", "a"),
    ],
)
def test_curves_and_intercepts_are_the_variables_themselves(formula, plain):
    study = build_study(f"y ~ {formula}", DATA, context={"k": 2})
    assert study.provenance.checksum == build_study(f"y ~ w | {plain}", DATA).provenance.checksum
    (note,) = study.notes
    assert "need no intercept" in note
    np.testing.assert_array_equal(encode_new(study, DATA), study.X[:, : study.names.n_modifiers])


@pytest.mark.parametrize("name", ["poly", "splines::ns", "relevel", "offset", "cut"])
def test_a_function_in_context_wins(name):
    context = {name.removeprefix("splines::"): np.power}
    study = build_study(f"y ~ w | {name}(a, 2)", DATA, context=context)
    np.testing.assert_allclose(study.X[:, 0], DATA.a**2)
    np.testing.assert_allclose(encode_new(study, DATA, context), study.X)
    assert study.notes == ()


def test_a_function_called_cluster_in_context_is_no_marker():
    text, context = "y ~ w | cluster(a, b)", {"cluster": np.add}
    formula = parse_formula(text, context)
    assert formula.cluster is None
    assert list(lay_out(formula, Scope(DATA, context), None).terms) == ["cluster(a, b)"]
    assert parse_formula(text).outcome.name == "y"  # as when a saved fit is loaded


@pytest.mark.parametrize(
    ("left", "y", "w"),
    [
        ("y > 2 ~ a >= 1.5", DATA.y > 2, DATA.a >= 1.5),
        ('site == "east" ~ w', DATA.site == "east", DATA.w),
        ("site %in% c('east', 'south')~w!=1", DATA.site != "north", DATA.w == 0),
        ("y - a > -0.1 ~ (a > 2 | c > 2)", DATA.y - DATA.a > -0.1, (DATA.a > 2) | (DATA.c > 2)),
        ("y > 2 & a < 2.5 ~ !w", (DATA.y > 2) & (DATA.a < 2.5), DATA.w == 0),
        ("y ~ strata(w) + a > 2 + strata(site)", DATA.y, DATA.a > 2),
    ],
)
def test_a_comparison_as_outcome_or_treatment(left, y, w):
    study = build_study(f"{left} | b", DATA)
    np.testing.assert_array_equal(study.y, y)
    np.testing.assert_array_equal(study.w, w)


@pytest.mark.parametrize(
    ("formula", "strata", "cluster", "variables"),
    [
        ("y ~ w | a", (), None, "a"),
        ("y ~ w + strata(site) | .", ("site",), None, "a b c d"),
        ("y + cluster(d) ~ w | . + strata(site, `c`)", ("site", "c"), "d", "a b"),
        ("y ~ w | a | strata(factor(site)) + survival::cluster(d) + .", ("site",), "d", "a b c"),
        (
            "y ~ cluster(site) + w | site + strata(site) | cluster(site) + strata(site)",
            ("site",),
            "site",
            "site",
        ),
    ],
)
def test_strata_and_cluster(formula, strata, cluster, variables):
    parsed = parse_formula(formula)
    layout = lay_out(parsed, Scope(DATA, None), None)
    assert (parsed.strata, parsed.cluster, parsed.treatment.name) == (strata, cluster, "w")
    assert [c.variable for c in (*layout.modifiers, *layout.adjust_only)] == variables.split()


@pytest.mark.parametrize(
    ("formula", "marked", "message"),
    [
        ("y ~ w | a*b - a:c", "c", "not among these terms"),
        ("y ~ w | (a + b)^c", "c", "whole number"),
        ("y ~ w | (a + b)^0.5", "0.5", "whole number"),
        ("y ~ w | a / b^2", "^", "I(x^2)"),
        ("y ~ w | 1", "1", "No column is left"),
        ("y ~ 1 - w | a", "1 - w", "treatment must be one"),
        ("y - 1 ~ w | a", "y - 1", "outcome must be one"),
        ("y ~ (a > 2) + b | c", "(a > 2) + b", "treatment must be one"),
        ("site = 'east' ~ w | a", "=", "write =="),
        ("y ~ w | a > 2", ">", "I(...)"),
        ("y > 2 ~ w | y", "y", "is the outcome"),
        ("y ~ w | ns(aa, 3)", "aa", "Did you mean 'a'"),
        ("y ~ w | ns(y, 3)", "y", "is the outcome"),
        ("y ~ w | ns(a, b)", "b", "takes one column"),
        ("y ~ w | ns()", "ns()", "needs a column"),
        ("y ~ w | s(a, bye = b)", "b", "Did you mean 'by'"),
        ("y ~ ns(a, 3) | b", "ns", "whole term among the covariates"),
        ("y ~ w + strata(sight) | a", "sight", "no column 'sight'"),
        ("y ~ w | a + strata(b > 2)", "b > 2", "takes column names"),
        ("y ~ w | a + strata()", "strata()", "only column names"),
        ("y ~ w | a + strata(w)", "w", "is the treatment"),
        ("y ~ w | a*strata(site)", "strata(site)", "term of its own"),
        ("y ~ w | . - cluster(site)", "cluster(site)", "term of its own"),
        ("y ~ strata(site) | a", "strata", "term of its own"),
        ("y ~ w | strata(site)", "strata(site)", "No column is left"),
        ("y ~ w + cluster(site) | a + cluster(b)", "b", "only one cluster"),
        ("y ~ w + offset(a) | a + offset(log(b))", "offset(log(b))", "one offset"),
        ("y ~ w | I(2 * offset(b))", "offset", "term of its own"),
        ("y ~ (w | a)", "|", "out of place"),
    ],
)
def test_a_mistake_gets_a_caret(formula, marked, message):
    with pytest.raises(CfimpError, match=re.escape(message)) as caught:
        build_study(formula, DATA)
    line, carets = str(caught.value).splitlines()[-2:]
    assert line[carets.index("^") : len(carets)] == marked


@pytest.mark.parametrize(
    "right",
    [
        "w | a + (1 | site)",
        "w + (1 + a | site) | a",
        "w + a + (1|site)",
        "w | (a || site)",
        "w | s(site, bs='re')",
    ],
)
def test_a_random_effect_points_to_strata_and_cluster(right):
    with pytest.raises(CfimpError, match=r"strata\(site\).*cluster\(site\)"):
        build_study(f"y ~ {right}", DATA)


@pytest.fixture(scope="module")
def fit():
    formula = (
        "y > 2 ~ w | poly(a, 2) + ns(log(b), 3) + cut(c, 3) + relevel(site, ref = 'south')"
        " + factor(g, labels = c('one', 'two', 'ten')) + C(h) - 1"
    )
    return cfimp.fit(formula, with_codes(DATA), **QUICK)


def with_codes(data):
    return data.assign(g=np.repeat([1, 2, 10], N // 3), h=np.arange(N) // 2 % 3)


@pytest.mark.slow
def test_new_rows_and_saved_fits(fit, tmp_path):
    fit.save(tmp_path / "fit.cfimp")
    loaded, data = cfimp.load(tmp_path / "fit.cfimp"), with_codes(DATA)
    np.testing.assert_array_equal(encode_new(loaded.study, data.iloc[[117]]), fit.study.X[[117]])
    assert_frame_equal(loaded.predict(data.iloc[[117]]), fit.predict(data).iloc[[117]])
    assert list(loaded.subgroups("site").index) == ["south", "east", "north"]
    assert list(loaded.subgroups("g").index) == ["one", "two", "ten"]
    assert loaded.subgroups("c")["n"].tolist() == pd.cut(DATA.c, 3).value_counts(sort=False).tolist()


def test_relevel_sets_what_a_projection_compares_with(fit):
    effects = pd.Series(fit.scores.effect).groupby(DATA.site).mean()
    for terms, reference in (("site + 1", "south"), ("relevel(site, 'north')", "north")):
        others = effects.drop(reference) - effects[reference]
        expected = {"Intercept": effects[reference]} | {f"site[{k}]": v for k, v in others.items()}
        assert fit.projection(terms)["estimate"].to_dict() == pytest.approx(expected)
    assert list(fit.projection("relevel(factor(h), '1')").index[1:]) == ["factor(h)[0]", "factor(h)[2]"]
    assert list(fit.projection("relevel(g, 'two')").index[1:]) == [
        f"{fit.study.names.columns[4].name}[{level}]" for level in ("one", "ten")
    ]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("poly(a, 0)", "whole number from 1"),
        ("ns(a, knots = c(1e6))", "inside the range"),
        ("ns(a, 3, intercept = TRUE)", "options df, knots"),
        ("ns(a, df = 'three')", "must be a number"),
        ("ns(site, 3)", "not a factor"),
        ("relevel(ns(a, 2), 1)", "no levels"),
        ("relevel(s(a), 1)", "does not expand s"),
        ("a - c", "not among these terms"),
        ("a | site", "take no"),
        ("a + 0", "always has an intercept"),
        ("a - 1", "always has an intercept"),
        ("-1 + a", "always has an intercept"),
        ("a + strata(site)", "strata and clusters of the fit"),
    ],
)
def test_a_projection_refuses_what_it_would_get_wrong(fit, terms, message):
    with pytest.raises(CfimpError, match=message):
        fit.projection(terms)


def test_a_projection_has_a_term_for_values_outside_its_bands(fit):
    assert fit.projection("cut(a, c(1.5, 2, Inf))").index[-1].endswith("[(missing)]")
