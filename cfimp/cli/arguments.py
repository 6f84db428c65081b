"""The command line's grammar and help. A flag that is not given leaves the Python default in force."""

import argparse
import re
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cfimp.version import __version__

if TYPE_CHECKING:
    from cfimp.columns.doubts import Reading

EXAMPLES = """\
examples:
  cfimp demo
  cfimp fit study.csv "y ~ treated | age + sex + (bmi + waist)" --report study.pdf --save study.cfimp
  cfimp fit trial.dta "score ~ arm | . - id" --contrast drug placebo --propensity 0.5 --format csv
  cfimp report study.cfimp --out study.html --title "Who benefits?"
  cfimp predict study.cfimp patients.xlsx > effects.csv
  cfimp validate model.cfimp second.csv --propensity 0.5 --report validation.pdf

Results go to standard output; progress and warnings go to standard error.
"""


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. A flag named ``fit.x`` in the result is the keyword ``x`` of ``fit``, and so on."""
    style: dict[str, Any] = {
        "epilog": EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        prog="cfimp", description="Find the variables that modify a treatment's effect.", **style
    )
    parser.add_argument("--version", action="version", version=f"cfimp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose, **style)
        if name != "demo":
            own.add_argument(
                "--member", metavar="NAME", help="use only this one of the outcomes, visits or arms"
            )
        return own

    demo = command("demo", "analyse the NHEFS study of quitting smoking, and a simulated trial")
    demo.add_argument("--out", default="cfimp-demo", metavar="DIR", help="for the reports (cfimp-demo)")
    _add_computation(demo)

    fit = command("fit", "fit a formula to a data file and print the results")
    fit.add_argument("data", metavar="DATA", help="a CSV, Excel, Parquet, Stata, SPSS, SAS or R file")
    fit.add_argument("formula", metavar="FORMULA", help='"outcome ~ treatment | modifiers", in quotes')
    fit.add_argument(
        "--report", action="append", default=[], metavar="FILE", help=".html, .pdf or .docx; may be repeated"
    )
    fit.add_argument("--save", metavar="FILE", help="save the fit, for 'cfimp report' and 'cfimp predict'")
    fit.add_argument("--save-model", metavar="FILE", help="save a model that holds no row, to share")
    fit.add_argument(
        "--format",
        choices=["text", "csv", "json"],
        default="text",
        help="the summary (default), the importance table, or the main tables and caveats",
    )
    for add in (_add_design, _add_computation, _add_forest, _add_reading, _add_report):
        add(fit)

    report = command("report", "write the report of a saved fit")
    report.add_argument("saved", metavar="SAVED", help="a file from 'cfimp fit --save'")
    report.add_argument(
        "--out", action="append", required=True, metavar="FILE", help=".html, .pdf or .docx; may be repeated"
    )
    _add_report(report)
    _add_labels(report, "report")

    policy = command("policy", "print the best small rule for whom to treat, and its value")
    policy.add_argument("saved", metavar="SAVED", help="a file from 'cfimp fit --benefit ... --save'")
    policy.add_argument("--format", choices=["text", "csv", "json"], default="text", help="(text)")
    policy.add_argument(
        "--rule", action="append", metavar="CONDITION", help="judge this rule instead, such as 'age < 70'"
    )
    _add_rule(policy, "the rule")

    regression = command("regression", "print the conventional regression")
    regression.add_argument("saved", metavar="SAVED", help="a file from 'cfimp fit --save'")
    regression.add_argument("--format", choices=["text", "csv", "json"], default="text", help="(text)")
    flags = _Keywords(regression, "regression", "the model")
    flags.add("terms", "such as 'ns(age, 3) + sex' (all covariates)", "TERMS")
    flags.add(
        "interactions",
        "cross this with the treatment; may be repeated",
        "TERM",
        flag="--interaction",
        action="append",
    )
    flags.add("level", "confidence level (0.95)", "P", type=float)

    predict = command("predict", "print the effect for each row of a data file")
    predict.add_argument("saved", metavar="SAVED", help="a file from 'cfimp fit --save' or '--save-model'")
    predict.add_argument("data", metavar="DATA", help="a file with the modifiers' columns")
    predict.add_argument("--format", choices=["csv", "json"], default="csv", help="(csv)")
    predict.add_argument("--id", metavar="COLUMN", help="label rows by this column, not by 1, 2, 3, ...")
    flags = _Keywords(predict, "predict", "estimates")
    flags.add("level", "confidence level (0.95)", "P", type=float)
    flags.add("model", "(the ensemble, if the fit uses it)", None, choices=["ensemble", "forest"])
    predict.add_argument("--explain", action="store_true", help="print what each modifier adds instead")
    _add_reading(predict)

    _add_validate(command("validate", "test a model in a second study, or a fit from site to site"))
    transport = command("transport", "print the average effect in another population")
    transport.add_argument("saved", metavar="SAVED", help="a file from 'cfimp fit --save'")
    transport.add_argument("data", metavar="DATA", help="a sample of that population, with the modifiers")
    transport.add_argument("--format", choices=["text", "csv", "json"], default="text", help="(text)")
    flags = _Keywords(transport, "transport", "estimates")
    flags.add("weights", "the sample's weights", "COLUMN")
    flags.add("level", "confidence level (0.95)", "P", type=float)
    _add_reading(transport)
    return parser


def _add_validate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("saved", metavar="SAVED", help="a file from 'cfimp fit --save-model' or '--save'")
    parser.add_argument(
        "data", metavar="DATA", nargs="?", help="the second study; with --by, the fit's own file, if needed"
    )
    parser.add_argument("--by", metavar="COLUMN", help="predict each of a fit's sites from the others")
    parser.add_argument(
        "--report", action="append", default=[], metavar="FILE", help=".html, .pdf or .docx; may be repeated"
    )
    parser.add_argument("--format", choices=["text", "csv", "json"], default="text", help="(text)")
    flags = _Keywords(parser, "fit", "adjustment")
    flags.add(
        "adjust", "covariates beyond the modifiers, such as 'bmi + smoker' (the first study's)", "TERMS"
    )
    flags.switch("same_units", "whether an outcome or a dose with another spread is in the model's unit")
    _add_design(parser, omitted=("instrument", "reference", "scale", "horizon", "measure", "groups"))
    _add_computation(parser, omitted=("inference",))
    _add_reading(parser)
    _add_heading(_Keywords(parser, "report", "report"))


def keywords(arguments: argparse.Namespace, call: str) -> dict[str, Any]:
    """Return the keywords that were given for ``fit``, ``read``, ``report`` or ``predict``."""
    prefix = f"{call}."
    given = {
        key.removeprefix(prefix): value for key, value in vars(arguments).items() if key.startswith(prefix)
    }
    codes = [code.rpartition("=") for code in vars(arguments).get("read.missing", ())]
    if call == "read" and codes:
        given["missing"] = [code for column, _, code in codes if not column]
    elif call == "fit" and any(column for column, _, _ in codes):
        given["missing"] = {
            name: [code for column, _, code in codes if column == name and code] for name, _, _ in codes
        }
    if "level_labels" in given:
        by_column: dict[str, dict[str, str]] = {}
        for (column, value), text in given["level_labels"].items():
            by_column.setdefault(column, {})[value] = text
        given["level_labels"] = by_column
    if (
        isinstance(given.get("propensity"), dict)
        and "reference" not in given
        and len(given["propensity"]) == 1
    ):
        given["propensity"] = "{}={}".format(*given["propensity"].popitem()).removesuffix(
            ".0"
        )  # a column's name
    return given


def command_for(words: Sequence[str], arguments: argparse.Namespace, reading: "Reading") -> str:
    """Return the command that was typed as `words`, changed for one reading of the data."""
    given = keywords(arguments, "fit") | {"formula": getattr(arguments, "formula", None), "missing": None}
    words, changes = list(words), reading.changes(given)
    if arguments.command != "fit" and changes.keys() & {"reference", "horizon"} or not changes:
        return ""
    for name, value in changes.items():
        flag = f"--{name}"
        if name == "formula":
            words[words.index(arguments.formula)] = value
        elif name == "missing":
            words += [
                w
                for column, codes in value.items()
                for code in codes or [""]
                for w in (flag, f"{column}={code}")
            ]
        else:
            pairs = zip(["", *words], words, strict=False)
            words = [word for before, word in pairs if flag not in (before, word.partition("=")[0])]
            words += [] if value is None else [flag, str(value)]
    return shlex.join(["cfimp", *words])


class _Keywords:
    """A section of the help whose flags are keywords of one Python call, which may have some `omitted`."""

    def __init__(
        self, parser: argparse.ArgumentParser, call: str, title: str, omitted: tuple[str, ...] = ()
    ) -> None:
        self._group = parser.add_argument_group(title)
        self._call, self._omitted = call, omitted

    def add(self, keyword: str, text: str, metavar: Any, *, flag: str = "", **options: Any) -> None:
        if keyword in self._omitted:
            return
        self._group.add_argument(
            flag or "--" + keyword.replace("_", "-"),
            dest=f"{self._call}.{keyword}",
            default=argparse.SUPPRESS,
            help=text,
            metavar=metavar,
            **options,
        )

    def switch(self, keyword: str, text: str) -> None:
        self.add(keyword, text, None, action=argparse.BooleanOptionalAction)


def _add_design(parser: argparse.ArgumentParser, omitted: tuple[str, ...] = ()) -> None:
    flags = _Keywords(parser, "fit", "study design", omitted)
    by_outcome: dict[str, Any] = {"type": _by_arm, "action": _Collect}
    flags.add("contrast", "the two levels of the treatment to compare", ("TREATED", "CONTROL"), nargs=2)
    flags.add("reference", "compare every other arm with this level", "LEVEL")
    flags.add("scale", "of the effect's variation (difference)", "[OUTCOME=]{difference,ratio}", **by_outcome)
    flags.add(
        "propensity",
        "known probability of treatment; 'strata' if randomised within those; with --reference, 'equal', "
        "or ARM=P for each arm",
        "P|COLUMN",
        type=_by_arm,
        action=_Collect,
    )
    flags.switch(
        "propensity_known",
        "whether that column is known by design, and not your estimate (if it has few values)",
    )
    flags.add("weights", "sampling weights", "COLUMN")
    flags.add("frequency", "the number of people that each row stands for", "COLUMN")
    flags.add("cluster", "cluster labels", "COLUMN")
    flags.add("id", "names the person, if some have several rows", "COLUMN")
    flags.add("visit", "with --id: says when the outcome was measured", "COLUMN")
    flags.add("instrument", "such as the arm assigned, if the formula has the treatment taken", "COLUMN")
    flags.switch("matched", "whether the strata are cases matched with controls (as the data show)")
    flags.add("strata", "compare within these only; may be repeated", "COLUMN", action="append")
    flags.add("survey_strata", "a survey's design strata, in which clusters are nested", "COLUMN")
    flags.add("prevalence", "for a case-control sample: the cases' share of the population", "P", type=float)
    flags.add("imputation", "numbers the imputed copies of the data, as mice's .imp does", "COLUMN")
    flags.add("subset", "analyse only the rows that meet this, such as 'age >= 50'", "CONDITION")
    flags.add("benefit", "which outcome is better", "[OUTCOME=]{higher,lower}", **by_outcome)
    flags.add("target", "whom the results describe", None, choices=["all", "treated", "control", "overlap"])
    flags.add(
        "horizon",
        "for Surv(time, status): measure the effect up to this time",
        "[OUTCOME=]TIME",
        **by_outcome,
    )
    flags.add(
        "measure", "the mean event-free time (default), or the risk", "[OUTCOME=]{rmst,risk}", **by_outcome
    )
    flags.add(
        "missing_outcome",
        "correct for such rows (default), or leave them out",
        None,
        choices=["drop", "adjust"],
    )
    flags.add(
        "groups",
        "a named group of modifiers; may be repeated",
        "NAME=A,B",
        flag="--group",
        type=_group,
        action=_Collect,
    )
    flags.add("groups", "group the modifiers that are associated", None, choices=["auto"], action=_Collect)
    _add_labels(parser, "fit")


def _add_labels(parser: argparse.ArgumentParser, call: str) -> None:
    flags = _Keywords(parser, call, "display names")
    flags.add(
        "labels",
        "a display name; may be repeated",
        "COLUMN=TEXT",
        flag="--label",
        type=_pair,
        action=_Collect,
    )
    flags.add(
        "level_labels",
        "a display name of one value; may be repeated",
        "COLUMN:VALUE=TEXT",
        flag="--level-label",
        type=_level_label,
        action=_Collect,
    )


def _add_computation(parser: argparse.ArgumentParser, omitted: tuple[str, ...] = ()) -> None:
    flags = _Keywords(parser, "fit", "computation", omitted)
    flags.add("trees", "trees in a forest (2000; fewer beyond 5,000 rows)", "N", type=int)
    flags.add("seed", "the same seed gives the same result (0)", "N", type=int)
    flags.add("centering", "stacked learners (default), or the paper's", None, choices=["stack", "forest"])
    flags.switch("inference", "the effect model, importance tests and intervals, and Shapley values (on)")
    flags.add("threads", "(all cores)", "N", type=int)
    flags.add("executor", "grow the trees on this Dask scheduler", "ADDRESS", flag="--scheduler")
    flags.switch("progress", "a progress bar (on a terminal)")


def _add_forest(parser: argparse.ArgumentParser) -> None:
    flags = _Keywords(parser, "fit", "trees, as in grf")
    flags.add(
        "min_node_size", "target for the fewest rows in a leaf (5; more beyond 5,000 rows)", "N", type=int
    )
    flags.add("mtry", "columns tried at a split (by their number)", "N", type=int)
    flags.add(
        "sample_fraction",
        "share of the rows that a tree draws (0.5; less beyond 250,000 rows)",
        "P",
        type=float,
    )
    flags.add("honesty_fraction", "share of those that choose the splits (0.5)", "P", type=float)
    flags.add("alpha", "limit on the imbalance of a split (0.05)", "P", type=float)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    flags = _Keywords(parser, "read", "reading the file (detected unless given)")
    flags.add("sheet", "the workbook's sheet, or the table of an R workspace", "NAME")
    flags.add("encoding", "such as cp1250 or shift_jis", "NAME")
    flags.add(
        "separator", "one character, or 'tab'", "CHAR", type=lambda s: "\t" if s in ("tab", r"\t") else s
    )
    flags.add("decimal", "the decimal mark, '.' or ','", "CHAR")
    flags.switch("dayfirst", "whether 01/02/2024 is 1 February")
    flags.switch("yearfirst", "whether 24-01-15 is in 2024")
    flags.add("skip", "a line to leave out, from 1; may be repeated", "LINE", type=int, action="append")
    flags.add(
        "missing",
        "a further code for missing, in all columns or in one; may be repeated",
        "[COLUMN=]CODE",
        action="append",
    )
    flags.switch("value_labels", "replace a labelled column's codes by their labels (on)")


def _add_rule(parser: argparse.ArgumentParser, title: str) -> None:
    flags = _Keywords(parser, "policy", title)
    flags.add("depth", "the most questions on the way to a choice (2)", "N", type=int)
    flags.add("cost", "the benefit that treatment must bring (0)", "X|ARM=X", type=_by_arm, action=_Collect)
    flags.add("budget", "the largest share that may be treated", "P", type=float)
    flags.add(
        "variables", "use only this modifier; may be repeated", "NAME", flag="--variable", action="append"
    )


def _add_heading(flags: _Keywords) -> None:
    flags.add("title", "(from the treatment and the outcome)", "TEXT")
    flags.add("authors", "the byline", "TEXT")
    flags.add("page_size", "(A4)", None, choices=["A4", "Letter"])
    flags.add("participants", "what to call the rows, in the plural (participants)", "WORD")


def _add_report(parser: argparse.ArgumentParser) -> None:
    _add_rule(parser, "the report's rule for whom to treat")
    _add_heading(flags := _Keywords(parser, "report", "report"))
    flags.add("template", "a folder of templates that replace the built-in ones", "DIR")
    flags.add("validation", "add a test of each of these sites by the others", "COLUMN", flag="--validate-by")
    flags.add(
        "subgroups",
        "a prespecified subgroup: sex, 'age > 65', or with cut-points age=45,65; may be repeated",
        "BY",
        flag="--subgroup",
        type=_subgroup,
        action="append",
    )


class _Collect(argparse.Action):
    """Gathers repeated pairs in a dict, or takes one value. No pair may overwrite another."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        flag: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest, {})
        if earlier != {} and isinstance(earlier, dict) != isinstance(values, tuple):
            both = "--groups auto or --group" if self.dest == "fit.groups" else "one value or one for each"
            raise argparse.ArgumentError(self, f"give either {both}, not both")
        if not isinstance(values, tuple):
            setattr(namespace, self.dest, values)
        elif values[0] in earlier:
            raise argparse.ArgumentError(self, f"{values[0]!r} is given twice")
        else:
            setattr(namespace, self.dest, earlier | dict([values]))


def _pair(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} needs a name, then =, then a value")
    return name, value


def _group(text: str) -> tuple[str, list[str]]:
    name, members = _pair(text)
    return name, [member.strip() for member in members.split(",")]


def _level_label(text: str) -> tuple[tuple[str, str], str]:
    key, label = _pair(text)
    column, _, value = (part.strip() for part in key.partition(":"))
    if not column or not value:
        raise argparse.ArgumentTypeError(f"{text!r} must be written as COLUMN:VALUE=TEXT")
    return (column, value), label


def _subgroup(text: str) -> str | dict[str, list[float | str]]:
    if match := re.fullmatch(r"([^=<>!()]+)=([^=]+)", text):
        return {match[1].strip(): [_number_or_name(cut.strip()) for cut in match[2].split(",")]}
    return text


def _by_arm(text: str) -> float | str | tuple[str, float | str]:
    arm, _, value = text.rpartition("=")
    return (arm, _number_or_name(value)) if arm else _number_or_name(text)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
