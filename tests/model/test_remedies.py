"""Each remedy that a message advises, tried on the case that raised it."""

import ast
import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import cfimp
from cfimp import CfimpError
from cfimp.designs.build import build_study
from cfimp.designs.kinds import Question

from support import QUICK, said

N = 400
RNG, ROW = np.random.default_rng(0), np.arange(N)
W, (X, Z, NOISE) = ROW % 2, RNG.normal(size=(3, N))
DIED, TIME, CAUSE, SITE = RNG.random(N) < 0.6, RNG.exponential(10, N), ROW // 2 % 3, ROW // 20
DOSE = np.append(0, RNG.uniform(0, 4, N - 1))
DATA = pd.DataFrame(
    {
        **{"y": X + W + NOISE, "w": W, "x": X, "z": Z, "size": np.exp(X), "il-6": Z},
        **{"time": TIME, "died": DIED, "cause": CAUSE, "visit": 1 + ROW // 2 % 2, "one_two": 1 + DIED},
        "fate": np.where(DIED, "dead", "living"),
        "how it ended": np.where(DIED, "case", "control"),
        "code 12": 1 + DIED,
        "exit": np.array(["alive", "dead", "transplant"])[CAUSE],
        "start": pd.Timestamp("2020-01-01"),
        "last seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(TIME, unit="D"),
        "arm": np.where(ROW == 0, "?", np.where(W, "drug", "control")),
        "three": np.array(["a", "b", "c"])[ROW % 3],
        "dose": DOSE,
        "cured": W * DIED,
        "site": SITE,
        "my site": SITE,
        "whole": SITE % 2,
        "stage": np.array(["1", "2", "3b"])[CAUSE],
        "grade": np.array(["low", "middle", "high"])[CAUSE],
        "ward": ROW // 4,
        "in_ward": ROW // 4 % 2,
        "curved": 5 * np.log1p(5 * DOSE) + NOISE / 10,
    }
)
ASKED = ("horizon", "measure", "scale", "target", "benefit")


def study(formula, data=DATA, **options):
    question = Question(**{name: options.pop(name) for name in ASKED if name in options})
    return build_study(formula, data, question=question, **options)


def fit(formula, data=DATA, **options):
    return cfimp.fit(formula, data, **QUICK | {"trees": 40, "threads": 1} | options)


@cache
def usual(formula="y ~ w | x + z + log(size) + grade"):
    return fit(formula)


def keywords(text):
    """Read arguments as a message writes them."""
    call = ast.parse(f"f({text})", mode="eval").body
    return {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}


def same(found, expected):
    return np.array_equal(found, expected)


def has_follow_up(result, status, time=TIME):
    outcome = result.design.outcome
    return same(outcome.status, status) and np.allclose(outcome.time, time)


class Remedy(NamedTuple):
    """What ``raises`` a message, the ``advice`` in it, and whether that ``works`` when it is followed."""

    raises: Callable[[], Any]
    advice: str
    works: Callable[[str], bool]


def outcome(written, advice, expected):
    return Remedy(
        lambda: study(f"{written} ~ w | x"), advice, lambda new: same(study(f"{new} ~ w | x").y, expected)
    )


def timed(written, advice, status, whole="{}"):
    return Remedy(
        lambda: study(f"{written} ~ w | x", horizon=5),
        advice,
        lambda new: has_follow_up(study(f"{whole.format(new)} ~ w | x", horizon=5), status),
    )


def argument(formula, given, advice, right):
    return Remedy(
        lambda: study(formula, **given), advice, lambda new: right(study(formula, **given | keywords(new)))
    )


def covariate(written, advice, expected, whole="{}"):
    return Remedy(
        lambda: study(f"y ~ w | {written}"),
        advice,
        lambda new: same(study(f"y ~ w | {whole.format(new)}").X[:, 0], expected),
    )


def halved_dose(raises, then=lambda result: True, **options):
    def works(new):
        result = fit(f"died ~ {new} | x", **options)
        return same(result.study.w, np.median(DOSE) < DOSE) and then(result) is not None

    return Remedy(raises, r"as in (I\(dose > median\(dose\)\))", works)


AS_IN, WRITE = r"as in (.*)\.$", r"write (.*)\.$"
HORIZON = r"For example: (horizon=[\d.]+)"
REMEDIES = {
    # The outcome
    "name the event": outcome("fate", AS_IN, DIED),
    "name the event, in backticks": outcome("`how it ended`", AS_IN, DIED),
    "name the event of an expression": outcome("C(fate)", AS_IN, DIED),
    "name the event among numbers": outcome("`code 12`", AS_IN, DIED),
    "a difference for a negative outcome": argument(
        "y ~ w | x", {"scale": "ratio"}, r"Use (scale='\w+')", lambda s: s.scale == "difference"
    ),
    "a difference for an arm with no event": argument(
        "cured ~ w | x", {"scale": "ratio"}, r"Use (scale='\w+')", lambda s: s.scale == "difference"
    ),
    "no measure for a plain outcome": Remedy(
        lambda: fit("died ~ w | x", measure="risk"),
        "or (leave them out)",
        lambda _: study("died ~ w | x").design.has_risks,
    ),
    # Times to an event
    "name a status": timed("Surv(time, fate)", AS_IN, DIED),
    "name a status, in backticks": timed("Surv(time, `how it ended`)", AS_IN, DIED),
    "name the status of an expression": timed("Surv(time, C(fate))", AS_IN, DIED),
    "name a competing event": timed("Surv(time, exit)", AS_IN, CAUSE),
    "name the competing event alone": timed("Surv(time, exit == 'dead', competing = exit)", AS_IN, CAUSE),
    "name a competing code": timed("Surv(time, cause == 1, competing = cause)", AS_IN, CAUSE),
    "keep the competing event": timed("Surv(time, exit, competing = cause == 2)", AS_IN, CAUSE),
    "the time comes first": timed("Surv(died, time)", AS_IN, DIED),
    "reverse 1 and 2": timed("Surv(time, C(one_two))", r"reverse, write (.*?== 1)", ~DIED, "Surv(time, {})"),
    "subtract a date": timed("Surv(`last seen`, died)", r"as in (Surv.*), status", DIED, "{}, died)"),
    "choose a horizon": argument("Surv(time, died) ~ w | x", {}, HORIZON, lambda s: np.ptp(s.y) > 0),
    "an earlier horizon": argument(
        "Surv(time, died) ~ w | x", {"horizon": 1e-9}, HORIZON, lambda s: np.ptp(s.y) > 0
    ),
    "a horizon after the first visit": argument(
        "Surv(visit + cause, died) ~ w | x", {}, HORIZON, lambda s: np.ptp(s.y) > 0
    ),
    "times in place of certain risks": argument(
        "Surv(time) ~ w | x",
        {"horizon": 999, "measure": "risk"},
        r"(measure='\w+')",
        lambda s: same(s.y, TIME),
    ),
    # The treatment
    "a contrast": argument("y ~ fate | x", {}, r"such as (contrast=.*?\))", lambda s: same(s.w, ~DIED)),
    "a contrast past a stray value": argument(
        "y ~ arm | x", {}, r"such as (contrast=.*?\)) or the reverse\.$", lambda s: same(s.w, W[1:])
    ),
    "a reference": argument("y ~ three | x", {}, r"(reference='\w+')", lambda s: s.n == N),
    "a target for a dose": argument(
        "y ~ dose | x", {"target": "treated"}, r"Use (target='\w+')", lambda s: s.target == "overlap"
    ),
    "a target for several arms": argument(
        "y ~ three | x", {"target": "treated", "reference": "a"}, r"Use (target='\w+')", lambda s: s.n == N
    ),
    "two arms for a ratio": halved_dose(lambda: study("died ~ dose | x", scale="ratio"), scale="ratio"),
    "two arms for means": halved_dose(lambda: usual("curved ~ dose | x").means(), lambda f: f.means()),
    # The formula
    "backticks": covariate("il-6", r"backticks: (`.*`)", Z),
    "backticks for a space": covariate("my site", r"(backticks)", SITE, "`my site`"),
    "a factor": covariate("stage", WRITE, CAUSE),
    "a power": covariate("x^2.5", r"(I\(\.\.\.\)|I\(x\^2\))", X**2, "I(x^2)"),
    "a difference": covariate("x - z", r"write (I\(a - b\))", X - Z, "I(x - z)"),
    "an order": Remedy(
        lambda: study("grade > 'low' ~ w | x"),
        r"as in (factor.*TRUE\))",
        lambda new: same(
            study(new.replace("...", "'low', 'middle', 'high'") + " > 'low' ~ w | x").y, CAUSE > 0
        ),
    ),
    "strata for a random effect": Remedy(
        lambda: study("y ~ w | x + (1 | `my site`)"),
        r"Write (strata\(.*?\))",
        lambda new: same(study(f"y ~ w | x + {new}").sampling.strata, SITE),
    ),
    "remove before crossing": Remedy(
        lambda: study("y ~ w | .^2 - z", DATA[["y", "w", "x", "z"]]),
        r"as in (\(.*\^2)",
        lambda new: list(study(f"y ~ w | {new}", DATA[["y", "w", "x", "z"]]).variables) == ["x"],
    ),
    # The design
    "clusters for a factor that fixes the treatment": Remedy(
        lambda: said(fit("y ~ in_ward | x + C(ward)"), "strata"),
        r"given as (cluster)=, and not as a covariate",
        lambda new: "Warning" not in said(fit("y ~ in_ward | x", **{new: "ward"}), "strata"),
    ),
    "clusters in place of strata": Remedy(
        lambda: study("y ~ whole | x", strata="site"),
        r"as (cluster)= and not as strata",
        lambda new: same(study("y ~ whole | x", **{new: "site"}).sampling.cluster, SITE),
    ),
    # Questions put to a fit
    "an expression in backticks": Remedy(
        lambda: usual().subgroups("size > 1"),
        r"only as (\S+)\. Write that in backticks",
        lambda new: usual().subgroups(f"`{new}` > 0").n["True"] == np.sum(X > 0),
    ),
    "an expression in backticks, in a projection": Remedy(
        lambda: usual().projection("I(size^2)"),
        r"only as (\S+)\. Write that in backticks",
        lambda new: np.allclose(usual().projection(f"I(`{new}`^2)"), usual().projection("I(x^2)")),
    ),
    "subgroups for a factor": Remedy(
        lambda: usual().effect_curve("grade"),
        r"Use (\w+)\(\)",
        lambda new: getattr(usual(), new)("grade").n.sum() == N,
    ),
    "the forest's predictions": Remedy(
        lambda: usual().predict(model="ensemble"),
        r"Use (model='\w+')",
        lambda new: usual().predict(**keywords(new)).equals(usual().predict()),
    ),
    "which outcome is better": Remedy(
        lambda: usual().policy(),
        r"with (benefit='\w+')",
        lambda new: study("y ~ w | x", **keywords(new)).better == 1,
    ),
}


def message_of(raises):
    """Return the error without the formula that it points at; or else the caveat, or the remarks."""
    try:
        result = raises()
    except CfimpError as error:
        return str(error).partition("\n")[0]
    return result if isinstance(result, str) else " ".join([*result.provenance.warnings, *result.notes[::-1]])


@pytest.mark.slow
@pytest.mark.parametrize("name", REMEDIES)
def test_the_remedy_works(name):
    raises, advice, works = REMEDIES[name]
    message = message_of(raises)
    found = re.search(advice, message)
    assert found, message
    assert works(found[1]), message
