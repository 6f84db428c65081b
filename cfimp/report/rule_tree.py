"""A rule for whom to treat, drawn as a tree."""

import numpy as np
from matplotlib.figure import Figure

from cfimp.effects.rules import Condition, Path, Rule, describe, rows_on
from cfimp.report.drawing import ACCENT, GREY, INK, canvas, wrap
from cfimp.text import numbers
from cfimp.text.phrases import NO, YES
from cfimp.text.protocols import FittedRule
from cfimp.text.wording import Wording

LEVEL_HEIGHT = 0.7  # inches
LINE_WIDTH = 84  # characters across the figure


def rule_tree(policy: FittedRule, words: Wording) -> Figure:
    """Draw each question above its two answers, and the arms in the last row."""
    study, paths = words.study, [path for path, _ in policy.tree.leaves()]
    depth = max(map(len, paths))
    figure, axes = canvas(LEVEL_HEIGHT * (depth + 0.8))

    def draw(node: Rule, path: Path) -> tuple[float, float]:
        box = {"boxstyle": "round,pad=0.45", "linewidth": 0.7, "facecolor": "white", "edgecolor": GREY}
        if node.condition is None:
            x, y, colour = float(paths.index(path)), float(depth), "white" if node.arm else INK
            label = wrap(words.arm(policy.levels[node.arm]), LINE_WIDTH // len(paths))
            text = f"{label}\nn = {numbers.count(rows_on(path, study.X).sum())}"
            box |= {"facecolor": ACCENT, "edgecolor": ACCENT} if node.arm else {}
        else:
            ends = [
                draw(branch, (*path, (node.condition, holds)))
                for branch, holds in zip(node.branches, (True, False), strict=True)
            ]
            x, y, colour = (ends[0][0] + ends[1][0]) / 2, float(len(path)), INK
            question, answers = _question(node.condition, words)
            text = wrap(f"{question}?", LINE_WIDTH * len(list(node.leaves())) // (len(paths) + 1))
            for (end_x, end_y), answer in zip(ends, answers, strict=True):
                axes.plot(
                    [x, x, end_x, end_x], [y, y + 0.5, y + 0.5, end_y], color=GREY, linewidth=0.8, zorder=1
                )
                axes.text((x + end_x) / 2, y + 0.47, answer, ha="center", va="bottom", fontsize="small")
        axes.text(x, y, text, ha="center", va="center", color=colour, bbox=box)
        return x, y

    draw(policy.tree, ())
    axes.set(xlim=(-0.5, len(paths) - 0.5), ylim=(depth + 0.4, -0.4), xticks=[], yticks=[])
    axes.set_axis_off()
    return figure


def _question(condition: Condition, words: Wording) -> tuple[str, tuple[str, str]]:
    """Return what to ask, and the answers that mean that the condition holds and that it does not."""
    question = describe(((condition, True),), words.study, words.term, words.level)
    name, _, value = question.rpartition(" is ")
    if YES.fullmatch(value):
        return name.removesuffix("?"), ("yes", "no")
    if NO.fullmatch(value):
        has_gaps = np.isnan(words.study.X[:, condition.column]).any()
        return name.removesuffix("?"), ("no", "yes or missing" if has_gaps else "yes")
    return question, ("yes", "no")
