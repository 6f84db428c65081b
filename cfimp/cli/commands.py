"""What each ``cfimp`` command does."""

import contextlib
import dataclasses
import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import cfimp
from cfimp.base.errors import CfimpError, require
from cfimp.base.names import printable, tell
from cfimp.base.process import SETTINGS_LOCK
from cfimp.cli.arguments import command_for, keywords
from cfimp.cli.export import to_csv, to_json
from cfimp.columns.codes import has_code
from cfimp.columns.doubts import Doubtful
from cfimp.columns.scope import Scope
from cfimp.datasets import DEMOS
from cfimp.model.family import ArmsFit, Fits
from cfimp.model.fit import Fit
from cfimp.model.policy import Policy
from cfimp.model.portable import Model
from cfimp.model.validation import Validation

Fitted = Fit | ArmsFit | Fits
CONNECT_SECONDS = 10  # a scheduler that is running answers at once


def run(arguments: Namespace, words: Sequence[str]) -> None:
    """Carry out a command that has been parsed from some `words`."""
    commands = {
        "demo": _demo,
        "fit": _fit,
        "report": _report,
        "predict": _predict,
        "policy": _policy,
        "regression": _regression,
        "validate": _validate,
        "transport": _transport,
    }
    try:
        commands[arguments.command](arguments)
    except Doubtful as error:
        raise Doubtful.of(error.doubts, partial(command_for, words, arguments)) from None


def _demo(arguments: Namespace) -> None:
    files = {name: [Path(arguments.out, f"{name}.{end}") for end in ("html", "pdf")] for name in DEMOS}
    _check_outputs([path for paths in files.values() for path in paths], inputs=[])
    for name, demo in DEMOS.items():
        fit, (html, pdf) = _run(demo.formula, demo.data(), arguments, **demo.fit), files[name]
        print(fit.summary(), end="\n\n", flush=True)
        tell(f"Wrote {fit.report(html, **demo.report)}")
        try:
            tell(f"Wrote {fit.report(pdf, **demo.report)}")
        except CfimpError as error:
            tell(f"Did not write {pdf}. {error}")


def _fit(arguments: Namespace) -> None:
    saved, shared = ([path] if path else [] for path in (arguments.save, arguments.save_model))
    _check_report_names(arguments.report)
    _check_outputs([*saved, *shared, *arguments.report], inputs=[arguments.data])
    if (keywords(arguments, "report") or keywords(arguments, "policy")) and not arguments.report:
        raise CfimpError("The report's flags need a report. Add --report FILE.")
    data = cfimp.read(arguments.data, **keywords(arguments, "read"))
    fit = _run(arguments.formula, data, arguments)
    # Saved first, so that a closed pipe or a failing report does not cost the fit.
    for path in saved:
        tell(f"Wrote {fit.save(path)}")
    fit = _chosen(fit, arguments.member)
    for path in shared:
        tell(f"Wrote {fit.model().save(path)}")
    try:
        if arguments.format == "text":
            print(fit.summary(), flush=True)
            for note in fit.study.notes:
                tell(note)
        else:
            _emit(to_csv(fit.importance()) if arguments.format == "csv" else to_json(_results(fit)))
            for remark in (*fit.study.notes, *(c for c in fit.caveats if c.level == "warning")):
                tell(str(remark))
    finally:
        _write_reports(fit, arguments.report, arguments, data)


def _report(arguments: Namespace) -> None:
    _check_report_names(arguments.out)
    _check_outputs(arguments.out, inputs=[arguments.saved])
    _write_reports(_saved_fit(arguments), arguments.out, arguments)


def _predict(arguments: Namespace) -> None:
    saved, options = _loaded(arguments), keywords(arguments, "predict")
    if arguments.explain and options:
        raise CfimpError("--explain gives the parts of the usual estimate, so leave out --level and --model.")
    if isinstance(saved, Model) and "model" in options:
        raise CfimpError(f"{arguments.saved} holds one model and no forest, so leave out --model.")
    data = _read(arguments)
    data.index = pd.RangeIndex(1, len(data) + 1, name="row")
    names = pd.Index(Scope(data, None).series(arguments.id)) if arguments.id else data.index
    effects = _model_of(saved).explain(data) if arguments.explain else saved.predict(data, **options)
    if effects.index.nlevels > 1:
        names = pd.MultiIndex.from_product([effects.index.unique(0), names])
    _print_table(effects.set_axis(names), arguments.format)


def _regression(arguments: Namespace) -> None:
    _print_table(_saved_fit(arguments).regression(**keywords(arguments, "regression")), arguments.format)


def _transport(arguments: Namespace) -> None:
    fit = _saved_fit(arguments)
    _print_table(fit.transport(_read(arguments), **keywords(arguments, "transport")), arguments.format)


def _validate(arguments: Namespace) -> None:
    design, heading = keywords(arguments, "fit"), keywords(arguments, "report")
    _check_report_names(arguments.report)
    _check_outputs(arguments.report, inputs=[path for path in (arguments.saved, arguments.data) if path])
    if heading and not arguments.report:
        raise CfimpError("The report's flags need a report. Add --report FILE.")
    if arguments.by is not None:
        if design:
            raise CfimpError("--by uses the fit's own design, so leave out the flags that describe a study.")
        found = _by_site(_saved_fit(arguments), arguments.by, _read(arguments) if arguments.data else None)
    elif arguments.data is None:
        raise CfimpError("Give the second study's file, or --by COLUMN to test a fit on its own sites.")
    else:
        model, data = _model_of(_loaded(arguments)), _read(arguments)
        with _executor(design.pop("executor", None)) as executor:
            found = model.validate(data, executor=executor, **design)
    try:
        if arguments.format == "text":
            print(found.summary(), flush=True)
        else:
            _emit(to_csv(found.calibration()) if arguments.format == "csv" else to_json(_findings(found)))
            for caveat in (caveat for caveat in found.caveats if caveat.level == "warning"):
                tell(str(caveat))
    finally:
        for path in _pdfs_last(arguments.report):
            tell(f"Wrote {found.report(path, **heading)}")


def _by_site(fit: Fitted, by: str, data: pd.DataFrame | None) -> Validation:
    """Take the sites from the fit's own `data`, if that is at hand and has them."""
    if data is None or by not in data.columns or fit.study.provenance.copies > 1:
        return fit.validate(by)
    if len(data) != fit.study.n_read:
        raise CfimpError(
            f"The fit was read from {fit.study.n_read:,} rows, but this file has {len(data):,}. With --by, "
            "give the file that was fitted."
        )
    return fit.validate(data[by])


def _loaded(arguments: Namespace) -> Fitted | Model:
    return _chosen(cfimp.load(arguments.saved), arguments.member)


def _chosen(saved: Any, member: str | None) -> Any:
    if member is not None and not isinstance(saved, ArmsFit | Fits):
        raise CfimpError("--member needs a fit of several outcomes, visits or arms. Leave it out.")
    return saved if member is None else saved[member]


def _saved_fit(arguments: Namespace) -> Fitted:
    if isinstance(saved := _loaded(arguments), Model):
        raise CfimpError(
            f"{arguments.saved} is a model, which holds no rows. This needs a file from 'cfimp fit --save'."
        )
    return saved


def _model_of(saved: Fitted | Model) -> Model:
    return saved if isinstance(saved, Model) else saved.model()


def _read(arguments: Namespace) -> pd.DataFrame:
    data = cfimp.read(arguments.data, **keywords(arguments, "read"))
    for note in data.attrs["notes"]:
        tell(note)
    if arguments.command != "validate":  # which gives them to the call
        for name, codes in keywords(arguments, "fit").get("missing", {}).items():
            if name:
                column = Scope(data, None).series(name)
                data[column.name] = column.mask(has_code(column, codes))
    return data


def _print_table(table: pd.DataFrame, form: str) -> None:
    if form == "text":
        return print(_shown(table))
    _emit((to_csv if form == "csv" else to_json)(table))


def _policy(arguments: Namespace) -> None:
    fit, options = _saved_fit(arguments), keywords(arguments, "policy")
    if arguments.rule is not None:
        if options.keys() - {"cost"}:
            raise CfimpError("--rule is not searched for, so leave out --depth, --budget and --variable.")
        value = fit.rule_value(_conditions(arguments.rule, fit), **options)
        if arguments.format == "text":
            return print(_shown(value))
        return _emit(to_csv(value) if arguments.format == "csv" else to_json({"value": value}))
    policy = fit.policy(**options)
    if arguments.format == "text":
        print(policy, _shown(policy.value()), sep="\n\n")
    else:
        _emit(to_csv(policy.rules) if arguments.format == "csv" else to_json(_rule(policy)))


def _shown(table: pd.DataFrame) -> str:
    with SETTINGS_LOCK, pd.option_context("display.max_colwidth", None):
        return printable(table.to_string(float_format="{:.4g}".format))


def _conditions(rules: list[str], fit: Fitted) -> str | dict[str, str]:
    if not isinstance(fit, ArmsFit) and len(rules) == 1:
        return rules[0]
    conditions = {arm.strip(): text for arm, _, text in (rule.partition(":") for rule in rules) if text}
    if not isinstance(fit, ArmsFit) or len(conditions) < len(rules):
        raise CfimpError("Give --rule once; or with several arms, once for each, as in --rule 'A: age < 70'.")
    return conditions


def _run(formula: str, data: pd.DataFrame, arguments: Namespace, **fixed: Any) -> Fitted:
    options = keywords(arguments, "fit") | fixed
    with _executor(options.pop("executor", None)) as executor:
        return cfimp.fit(formula, data, executor=executor, **options)


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    distributed = require("distributed", extra="dask", purpose="--scheduler")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise CfimpError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check its address and that it runs."
        ) from error
    with client:
        yield client


def _rule(policy: Policy) -> dict[str, Any]:
    return {"rules": policy.rules, "value": policy.value(), "recommended": policy.recommended}


def _findings(found: Validation) -> dict[str, Any]:
    return {
        "cfimp": cfimp.__version__,
        **{name: getattr(found, name) for name in ("n", "scale", "target", "verdict", "confirmed")},
        **{name: _unless_refused(getattr(found, name)) for name in ("calibration", "groups", "sites")},
        "caveats": [dataclasses.asdict(caveat) for caveat in found.caveats],
    }


def _results(fit: Fitted) -> dict[str, Any]:
    policy = _unless_refused(fit.policy)
    return {
        "cfimp": cfimp.__version__,
        "formula": fit._formula if isinstance(fit, Fits) else (fit.study.uptake or fit.study).formula,
        "n": fit.n,
        "left_out": fit.study.left_out,
        "contrast": None if isinstance(fit, ArmsFit) else fit.study.contrast,
        "ate": fit.ate(),
        "heterogeneity": fit.heterogeneity(),
        "importance": fit.importance(),
        "decomposition": fit.decomposition(),
        "notes": fit.study.notes,
        "caveats": [dataclasses.asdict(caveat) for caveat in fit.caveats],
        "strata": fit.study.strata_names,
        "subset": fit.study.subset,
        "interactions": fit.interactions(),
        "variation": _unless_refused(fit.variation),
        "learners": fit.learners(),
        "horizon": fit.study.design.outcome.time_limit,
        "benefit": fit.study.benefit,
        "policy": None if policy is None else _rule(policy),
        "dose_response": _unless_refused(fit.dose_response),
        "means": _unless_refused(fit.means),
        "survival": _unless_refused(fit.survival),
        "scale": fit.scale,
        "scales": fit.scales(),
        "heterogeneity_detected": fit.heterogeneity_detected,
        "reference": fit.reference if isinstance(fit, ArmsFit) else None,
        "target": fit.target,
        "supported_target": fit.supported_target,
        "prevalence": fit.study.sampling.prevalence,
        "survey_strata": fit.study.sampling.survey_name,
        "imputations": fit.study.provenance.copies if fit.study.provenance.copies > 1 else None,
        "profile": _unless_refused(fit.profile),
        "regression": _unless_refused(fit.regression),
        "modifiers": fit.modifiers(),
        "n_people": fit.n_people,
        "distribution": _unless_refused(fit.distribution),
        "hazard_ratios": _unless_refused(fit.hazard_ratios),
        "confounding_bounds": _unless_refused(fit.confounding_bounds),
        "uptake": fit.uptake().ate() if isinstance(fit, Fit) and fit.study.uptake else None,
        "between_sites": _unless_refused(fit.between_sites),
    }


def _unless_refused(result: Callable[[], Any]) -> Any:
    """Return a result that not every kind of study has, or None."""
    try:
        return result()
    except CfimpError:
        return None


def _check_report_names(paths: Sequence[str]) -> None:
    if paths:
        from cfimp.report.render import format_of  # loads Matplotlib, so only when a report is wanted

        for path in paths:
            format_of(path)


def _check_outputs(outputs: Sequence[str | Path], inputs: Sequence[str]) -> None:
    """Find a wrong file name before the fit and not after it."""
    taken = {os.path.realpath(os.path.expanduser(path)) for path in inputs}
    for path in outputs:
        target = os.path.realpath(os.path.expanduser(path))
        folder = next(parent for parent in (*Path(target).parents, Path.cwd()) if os.path.exists(parent))
        if target in taken:
            raise CfimpError(f"Writing {path} would replace another file of this command. Choose a new name.")
        if os.path.isdir(target):
            raise CfimpError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise CfimpError(f"Cannot write {path}: {folder} is not a folder that you may write to.")
        taken.add(target)


def _write_reports(
    fit: Fitted, paths: Sequence[str], arguments: Namespace, data: pd.DataFrame | None = None
) -> None:
    options = keywords(arguments, "report")
    if rule := keywords(arguments, "policy"):
        options["policy"] = fit.policy(**rule)
    if "validation" in options:
        options["validation"] = _by_site(fit, options["validation"], data)
    for path in _pdfs_last(paths):
        tell(f"Wrote {fit.report(path, **options)}")


def _pdfs_last(paths: Sequence[str]) -> list[str]:
    """They alone need Pango."""
    return sorted(paths, key=lambda path: path.lower().endswith(".pdf"))


def _emit(text: str) -> None:
    """Print output for other programs, in UTF-8 whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(printable(text) if sys.stdout.isatty() else text, end="", flush=True)
