"""From a fit to its `Portable` model.

The learners' terms and trees are kept as they are. What they leave of the fit's predictions is distilled: the
forest's part, any part that follows baseline risk, and the differences between imputed copies.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name, mentions, quoted
from cfimp.effects.estimates import USUAL_LEVEL, critical_value
from cfimp.effects.portable import Asked, Comparison, Limits, Portable
from cfimp.effects.potential_outcomes import mean_bounds
from cfimp.effects.rubin import rubin
from cfimp.effects.standard_errors import study_degrees
from cfimp.forest import Runner
from cfimp.formula.parser import parse_formula
from cfimp.formula.shapes import with_arguments
from cfimp.learn.background import Background
from cfimp.learn.covariates import Covariates, Encoding
from cfimp.learn.distillation import Anonymous, Lesson, distil, with_mixtures
from cfimp.learn.predictor import Predictor
from cfimp.model.prediction import Prediction
from cfimp.results import Results
from cfimp.study.fingerprint import Fingerprint
from cfimp.study.links import Link
from cfimp.study.parts import Names
from cfimp.study.ranges import LEAST_PEOPLE, limits_of
from cfimp.study.study import Study
from cfimp.text.wording import Wording
from cfimp.version import __version__

# How near is near enough: as shares of the spread of the effect and of the baseline's index, and of each
# standard error. And the most trees that each may take. See benchmarks/second_study.py.
EFFECT, BASELINE, ERROR = (0.03, 1200), (0.03, 200), (0.04, 150)
SUPPORT = (0.02, 300)
# The most that a model may differ from its fit: in the effects, as a share of their errors or their spread,
# and in the errors' logarithms.
FURTHEST = 0.4
Start = Callable[[Sequence[Predictor], Encoding | None], Predictor]


def distilled(contrasts: Sequence[Results], by_arm: bool, runner: Runner) -> Portable:
    """Return the model of a fit's contrasts."""
    first, study = contrasts[0], contrasts[0].study
    design = study.design
    X, categorical = study.modifiers
    ranges, exact = study.ranges, Encoding.of(X, categorical)
    anonymous, (rows, real) = Anonymous.of(X, exact, ranges), with_mixtures(X, first.basis.settings.seed)
    encoding = anonymous.encoding

    def start(predictors: Sequence[Predictor], theirs: Encoding | None) -> Predictor:
        """Return the folds' mean predictor, if it reads the rows as the study's are read."""
        is_alike = theirs is not None and np.array_equal(theirs.marks, exact.marks)
        return anonymous.moved(Predictor.mix((1 / len(predictors), one) for one in predictors if is_alike))

    lesson, (names, adjust_only) = Lesson(Covariates(encoding, encoding(rows)), real), _written_out(study)
    arms = [results.study.contrast for results in contrasts]
    asked = Asked(
        adjust_only=adjust_only,
        levels=(arms[0][1], *(arm[0] for arm in arms if arm)) if arms[0] else (),
        by_arm=by_arm,
        scale=study.scale,
        horizon=design.outcome.time_limit,
        benefit=study.benefit,
        is_risk=design.outcome.mean_is_probability,
        factor=Wording(study).effect_scale.factor,
        checksum=study.provenance.checksum,
        version=__version__,
        spreads=spreads_of(study),
        visit=study.member.key if study.member and study.visits is not None else None,
        categories=tuple(design.outcome.scored_categories),
    )
    largest = first.basis.largest_effect
    return Portable(
        names,
        asked,
        encoding,
        ranges,
        Background.of(X, categorical, first.scores.data.population.clip(0)),
        Fingerprint.of(X, ranges),
        Limits(*mean_bounds(study), largest, study_degrees(study.sampling)),
        [_comparison(results, lesson, rows, start, runner) for results in contrasts],
    )


def spreads_of(study: Study) -> tuple[float, float]:
    """Return the standard deviations of the outcome and of the treatment, to the nearest power of 2."""
    outcome, treatment = (2.0 ** round(np.log2(np.nanstd(v) or 1)) for v in (study.seen, study.w))
    return outcome, treatment


def _comparison(results: Results, lesson: Lesson, rows: Floats, start: Start, runner: Runner) -> Comparison:
    study, seed = results.study, results.basis.settings.seed
    predictions, degrees = [Prediction(copy, runner) for copy in results.each], study_degrees(study.sampling)
    values, errors = np.swapaxes([predict(rows, predict.choose(None)) for predict in predictions], 0, 1)
    effect, error, own_degrees = rubin(values, errors, degrees)
    error = error * critical_value(USUAL_LEVEL, own_degrees) / critical_value(USUAL_LEVEL, degrees)
    spread = float(np.std(effect[: lesson.real]))

    model, none = results.effect_model if results.uses_ensemble else None, Predictor.mix([])
    least = np.median(error) / 100 or np.finfo(float).eps
    tasks = {
        "effect": (
            effect,
            start(model.predictors, model.encoding) if model else none,
            EFFECT[0] * spread,
            EFFECT[1],
        ),
        "log_error": (np.log(error.clip(least)), none, *ERROR),
    }
    if (lacks := predictions[0].unsupported(rows))[: lesson.real].any():
        tasks["unsupported"] = (1.0 * lacks, none, *SUPPORT)
    link, share = Link(), 0.5
    if (means := results.baseline_model) is not None:
        link, share = means.model.link, means.share
        index = link.index_of(np.mean([predict.baseline(rows) for predict in predictions], axis=0))
        tasks["baseline"] = (
            index,
            start(means.model.indices, means.encoding),
            BASELINE[0] * index.std(),
            BASELINE[1],
        )
        low, high = limits_of(index[: lesson.real])  # the link's own would give the extreme outcomes away
        link = link._replace(least=low - (high - low) / 2, most=high + (high - low) / 2)
    fitted = dict(
        zip(tasks, runner.here(lambda task: distil(lesson, *task, seed), list(tasks.values())), strict=True)
    )
    _require_close(fitted, lesson, effect[: lesson.real], error[: lesson.real].clip(least))
    predictors: dict[str, Any] = {"baseline": None} | {name: one for name, (one, _) in fitted.items()}
    return Comparison(
        title=Wording(study).effect_scale.title,
        link=link,
        share=share,
        departure=fitted["effect"][1] / (spread or 1),
        **predictors,
    )


def _require_close(
    fitted: Mapping[str, tuple[Predictor, float]], lesson: Lesson, effect: Floats, error: Floats
) -> None:
    """Refuse a model that would tell the study's own people something other than the fit does."""
    inputs = lesson.covariates.inputs.take(np.arange(lesson.real))
    gaps = (
        (fitted["effect"][0].predict(inputs) - effect) / np.maximum(error, np.std(effect)),
        fitted["log_error"][0].predict(inputs) - np.log(error),
    )
    if np.sqrt(np.mean(np.square(gaps), axis=1)).max() > FURTHEST:
        raise CfimpError(
            f"Every part of a model must rest on {LEAST_PEOPLE} people, and in a study this small, none "
            "that does is close to the fit. Fit fewer modifiers; or keep the fit, and use its own predict()."
        )


def _written_out(study: Study) -> tuple[Names, tuple[str, ...]]:
    """Return the modifiers' names, under a formula with no dot and no design; and the other covariates.

    A level that few people have loses its name.
    """
    names, parsed = study.names, parse_formula(study.formula)
    entries = (entry for term in (*parsed.modifiers, *parsed.adjust_only) for entry in with_arguments(term))
    expressions = {entry.name for entry in entries if entry.expression is not None}
    texts = [c.name if c.name in expressions else quoted(c.name) for c in names.columns]
    is_rate = study.design.outcome.exposure is not None
    offset = [f"offset({parsed.offset.span.text})"] if is_rate and parsed.offset else []
    right = " + ".join([*texts[: names.n_modifiers], *offset])
    formula = f"{parsed.outcome.span.text} ~ {parsed.treatment.span.text} | {right}"
    common = dict(zip(names.columns[: names.n_modifiers], map(_common_values, study.X.T), strict=False))
    columns = tuple(
        replace(c, levels=c.levels and tuple(level * (k in values) for k, level in enumerate(c.levels)))
        for c, values in common.items()
    )
    shown = {
        c.variable: set(c.levels or map(level_name, values))
        for c, values in zip(columns, common.values(), strict=True)
    }
    kept = replace(
        names,
        formula=formula,
        columns=columns,
        adjust_only={},
        terms={name: (name,) for name in names.variables},
        groups={},
        labels={name: text for name, text in names.labels.items() if mentions(formula, name)},
        level_labels={
            name: {level: text for level, text in texts.items() if level in shown.get(name, texts)}
            for name, texts in names.level_labels.items()
            if mentions(formula, name) and name not in names.adjust_only
        },
        scalings={
            call: _blurred(call, *both)
            for call, both in names.scalings.items()
            if _is_of_modifiers(call, names)
        },
        missing={name: codes for name, codes in names.missing.items() if not name or mentions(formula, name)},
    )
    return kept, tuple(texts[names.n_modifiers :])


def _common_values(x: Floats) -> list[float]:
    values, counts = np.unique(x, return_counts=True)
    return values[counts >= LEAST_PEOPLE].tolist()


def _blurred(call: str, first: float, second: float) -> tuple[float, float]:
    """Return what a call has learnt, but no person's own value."""
    if re.fullmatch(r"cut\(.*\)", call):
        raise CfimpError(
            f"The bands of {call} would give away the least and the greatest value. For a model to share, "
            "choose the cut-points, as in cut(age, c(40, 60)), and fit again."
        )
    is_median = re.fullmatch(r"median\(.*\)", call) and second > 0
    return (round(first, 1 - int(np.floor(np.log10(second / 2)))) if is_median else first), second


def _is_of_modifiers(call: str, names: Names) -> bool:
    """Say whether what a call learnt is needed for new rows, and is not, say, the outcome's median."""
    return any(mentions(call, variable) for variable in names.variables)
