"""What each ``cfimp`` command does."""

import contextlib
import dataclasses
import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import cfimp
from cfimp.base.errors import CfimpError
from cfimp.base.extras import require
from cfimp.base.names import printable, tell
from cfimp.base.process import SETTINGS_LOCK
from cfimp.cli.arguments import keywords
from cfimp.cli.export import to_csv, to_json
from cfimp.datasets import DEMOS
from cfimp.model.arms import ArmsFit
from cfimp.model.fit import Fit
from cfimp.model.policy import Policy
from cfimp.study.scope import Scope

CONNECT_SECONDS = 10  # a scheduler that is running answers at once


def run(arguments: Namespace) -> None:
    """Carry out a command that has been parsed."""
    commands = {
        "demo": _demo,
        "fit": _fit,
        "report": _report,
        "predict": _predict,
        "policy": _policy,
        "regression": _regression,
    }
    commands[arguments.command](arguments)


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
    saved = [arguments.save] if arguments.save else []
    _check_report_names(arguments.report)
    _check_outputs([*saved, *arguments.report], inputs=[arguments.data])
    if (keywords(arguments, "report") or keywords(arguments, "policy")) and not arguments.report:
        raise CfimpError("The report's flags need a report. Add --report FILE.")
    fit = _run(arguments.formula, cfimp.read(arguments.data, **keywords(arguments, "read")), arguments)
    # Saved first, so that a closed pipe or a failing report does not cost the fit.
    for path in saved:
        tell(f"Wrote {fit.save(path)}")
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
        _write_reports(fit, arguments.report, arguments)


def _report(arguments: Namespace) -> None:
    _check_report_names(arguments.out)
    _check_outputs(arguments.out, inputs=[arguments.saved])
    _write_reports(cfimp.load(arguments.saved), arguments.out, arguments)


def _predict(arguments: Namespace) -> None:
    fit = cfimp.load(arguments.saved)
    data = cfimp.read(arguments.data, **keywords(arguments, "read"))
    for note in data.attrs["notes"]:
        tell(note)
    data.index = pd.RangeIndex(1, len(data) + 1, name="row")
    names = pd.Index(Scope(data, None).series(arguments.id)) if arguments.id else data.index
    effects = fit.predict(data, **keywords(arguments, "predict"))
    if isinstance(fit, ArmsFit):
        names = pd.MultiIndex.from_product([fit.arms, names], names=["arm", names.name])
    _emit((to_csv if arguments.format == "csv" else to_json)(effects.set_axis(names)))


def _regression(arguments: Namespace) -> None:
    table = cfimp.load(arguments.saved).regression(**keywords(arguments, "regression"))
    if arguments.format == "text":
        return print(_shown(table))
    _emit((to_csv if arguments.format == "csv" else to_json)(table))


def _policy(arguments: Namespace) -> None:
    fit, options = cfimp.load(arguments.saved), keywords(arguments, "policy")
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


def _conditions(rules: list[str], fit: Fit | ArmsFit) -> str | dict[str, str]:
    if not isinstance(fit, ArmsFit) and len(rules) == 1:
        return rules[0]
    conditions = {arm.strip(): text for arm, _, text in (rule.partition(":") for rule in rules) if text}
    if not isinstance(fit, ArmsFit) or len(conditions) < len(rules):
        raise CfimpError("Give --rule once; or with several arms, once for each, as in --rule 'A: age < 70'.")
    return conditions


def _run(formula: str, data: pd.DataFrame, arguments: Namespace, **fixed: Any) -> Fit | ArmsFit:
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


def _results(fit: Fit | ArmsFit) -> dict[str, Any]:
    policy = _unless_refused(fit.policy)
    return {
        "cfimp": cfimp.__version__,
        "formula": fit.study.formula,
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
        "variation": fit.variation(),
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


def _write_reports(fit: Fit | ArmsFit, paths: Sequence[str], arguments: Namespace) -> None:
    policy = fit.policy(**rule) if (rule := keywords(arguments, "policy")) else None
    # PDFs last: they alone need Pango.
    for path in sorted(paths, key=lambda path: path.lower().endswith(".pdf")):
        tell(f"Wrote {fit.report(path, policy=policy, **keywords(arguments, 'report'))}")


def _emit(text: str) -> None:
    """Print output for other programs, in UTF-8 whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    print(printable(text) if sys.stdout.isatty() else text, end="", flush=True)
