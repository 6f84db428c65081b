"""From a fit to its `Portable` model.

The learners' terms and trees are kept as they are. What they leave of the fit's predictions is distilled: the
forest's part, any part that follows baseline risk, and the differences between imputed copies.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.names import quoted
from cfimp.designs.links import Link
from cfimp.effects.arm_means import mean_bounds
from cfimp.effects.few_events import USUAL_LEVEL
from cfimp.effects.imputations import rubin
from cfimp.effects.matched_sets import matched_sets
from cfimp.effects.portable import Asked, Comparison, Limits, Portable
from cfimp.effects.standard_errors import study_degrees
from cfimp.effects.uncertainty import critical_value
from cfimp.forest import Runner
from cfimp.formula.parser import parse_formula
from cfimp.formula.shapes import with_arguments
from cfimp.learn.attribution import Background
from cfimp.learn.covariates import EXTRAPOLATION, Covariates, Encoding
from cfimp.learn.distillation import Lesson, distil, with_mixtures
from cfimp.learn.predictor import Predictor
from cfimp.model.prediction import Prediction
from cfimp.results import Results
from cfimp.study.fingerprint import Fingerprint
from cfimp.study.parts import Names
from cfimp.study.ranges import Ranges
from cfimp.study.study import Study
from cfimp.text.wording import Wording
from cfimp.version import __version__

# How near is near enough: as shares of the spread of the effect and of the baseline's index, and of each
# standard error. And the most trees that each may take. See benchmarks/second_study.py.
EFFECT, BASELINE, ERROR = (0.03, 1200), (0.03, 200), (0.04, 150)


def distilled(contrasts: Sequence[Results], by_arm: bool, runner: Runner) -> Portable:
    """Return the model of a fit's contrasts."""
    first, study = contrasts[0], contrasts[0].study
    count, design = study.names.n_modifiers, study.design
    X, categorical = study.X[:, :count], study.categorical[:count]
    ranges, exact = Ranges.of(X), Encoding.of(X, categorical)
    # The limits beyond which values are held would give the exact extremes away.
    margin, scaling = EXTRAPOLATION * (ranges.high - ranges.low), exact.scaling.copy()
    scaling[~categorical, :2] = np.column_stack([ranges.low - margin, ranges.high + margin])[~categorical]
    encoding, (rows, real) = replace(exact, scaling=scaling), with_mixtures(X, first.basis.settings.seed)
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
    )
    largest = first.basis.forest_scores.design.largest_effect
    return Portable(
        names,
        asked,
        encoding,
        ranges,
        Background.of(X, categorical, first.scores.data.population.clip(0)),
        Fingerprint.of(X),
        Limits(*mean_bounds(study), largest, study_degrees(study.sampling)),
        [_comparison(results, lesson, rows, runner) for results in contrasts],
    )


def _comparison(results: Results, lesson: Lesson, rows: Floats, runner: Runner) -> Comparison:
    study, seed = results.study, results.basis.settings.seed
    predictions, degrees = [Prediction(copy, runner) for copy in results.each], study_degrees(study.sampling)
    values, errors = np.swapaxes([predict(rows, predict.choose(None)) for predict in predictions], 0, 1)
    effect, error, own_degrees = rubin(values, errors, degrees)
    error = error * critical_value(USUAL_LEVEL, own_degrees) / critical_value(USUAL_LEVEL, degrees)
    spread = float(np.std(effect[: lesson.real]))

    def mean_of(predictors: Sequence[Predictor], encoding: Encoding | None) -> Predictor:
        """Return the folds' mean predictor, if it reads the rows as the model does."""
        ours = lesson.covariates.encoding
        is_alike = encoding is not None and np.array_equal(encoding.marks, ours.marks)
        return Predictor.mix((1 / len(predictors), one) for one in predictors if is_alike)

    model = results.effect_model if results.uses_ensemble else None
    start = mean_of(model.predictors, model.encoding) if model else Predictor.mix([])
    least = np.median(error) / 100 or np.finfo(float).eps
    tasks = [
        (effect, start, EFFECT[0] * spread, EFFECT[1]),
        (np.log(error.clip(least)), Predictor.mix([]), *ERROR),
    ]
    link, share = Link(), 0.5
    if matched_sets(study) is None and (means := results.baseline_model) is not None:
        link, share = _blurred(means.model.link), means.share
        index = link.index_of(np.mean([predict.baseline(rows) for predict in predictions], axis=0))
        tasks.append(
            (index, mean_of(means.model.indices, means.encoding), BASELINE[0] * index.std(), BASELINE[1])
        )
    (fitted, left), (log_error, _), *rest = runner.here(lambda task: distil(lesson, *task, seed), tasks)
    title = Wording(study).effect_scale.title
    return Comparison(
        title, fitted, log_error, rest[0][0] if rest else None, link, share, left / (spread or 1)
    )


def _blurred(link: Link) -> Link:
    """Round its limits outward: they would give the most extreme outcomes away."""
    if not np.isfinite(link.most - link.least):
        return link
    rounded = Ranges.of(np.array([[link.least], [link.most]]))
    return link._replace(least=rounded.low.item(), most=rounded.high.item())


def _written_out(study: Study) -> tuple[Names, tuple[str, ...]]:
    """Return the modifiers' names, under a formula with no dot and no design; and the other covariates."""
    names, parsed = study.names, parse_formula(study.formula)
    entries = (entry for term in (*parsed.modifiers, *parsed.adjust_only) for entry in with_arguments(term))
    expressions = {entry.name for entry in entries if entry.expression is not None}
    texts = [c.name if c.name in expressions else quoted(c.name) for c in names.columns]
    is_rate = study.design.outcome.exposure is not None
    offset = [f"offset({parsed.offset.span.text})"] if is_rate and parsed.offset else []
    right = " + ".join([*texts[: names.n_modifiers], *offset])
    formula = f"{parsed.outcome.span.text} ~ {parsed.treatment.span.text} | {right}"
    kept = replace(
        names,
        formula=formula,
        columns=names.columns[: names.n_modifiers],
        adjust_only={},
        terms={name: (name,) for name in names.variables},
        groups={},
        labels={name: text for name, text in names.labels.items() if _names(formula, name)},
        level_labels={
            name: texts
            for name, texts in names.level_labels.items()
            if _names(formula, name) and name not in names.adjust_only
        },
        scalings={call: values for call, values in names.scalings.items() if _is_of_modifiers(call, names)},
    )
    return kept, tuple(texts[names.n_modifiers :])


def _is_of_modifiers(call: str, names: Names) -> bool:
    """Say whether what a call learnt is needed for new rows, and is not, say, the outcome's median."""
    return any(_names(call, variable) for variable in names.variables)


def _names(text: str, name: str) -> bool:
    """Say whether some of a formula has this name, and not only a longer one or a function's."""
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", text) is not None
