"""The flow of participants, and a rule for whom to treat, as diagrams."""

import numpy as np
from matplotlib.figure import Figure

from cfimp.base.arrays import Mask
from cfimp.effects.rules import Condition, Path, Rule, describe, rows_on
from cfimp.report.drawing import ACCENT, GREY, INK, LINE_HEIGHT, canvas, wrap
from cfimp.text import numbers
from cfimp.text.phrases import NO, YES, capitalised
from cfimp.text.protocols import FittedRule
from cfimp.text.wording import Wording

#: Arms beyond which a box for each would leave the page; and the characters across it.
MOST_ARMS, ACROSS = 4, 104

LEVEL_HEIGHT = 0.7  # inches
LINE_WIDTH = 84  # characters across the figure


class Flow:
    """The lines of each box. `compared` has the rows whose strata allow a comparison."""

    def __init__(self, words: Wording, compared: Mask) -> None:
        study, outcome = words.study, words.design.outcome
        self.top = [f"{words.people(study.n_read)} in the data"]
        self.left_out = [
            f"{capitalised(reason)}: {count:,}" for reason, count in study.left_out.items() if count
        ]
        if self.left_out:
            self.left_out.insert(0, f"{study.n_read - study.n:,} left out")
        self.losses = outcome.losses(study) | {"in strata with no comparison": ~compared}
        events = outcome.events(study)
        marks = {} if events is None else {"had the event": events}
        marks |= {text: rows for text, rows in self.losses.items() if rows.any()}
        arms = words.arms if len(words.arms) <= MOST_ARMS else ()
        self.boxes = []
        for arm in arms or [None]:
            rows = np.ones(study.n, bool) if arm is None else study.w == arm.code
            lost = study.provenance.left_out_by_arm.get(arm.level, 0) if arm else 0
            lines = [words.arm(arm.level)] if arm else []
            lines.append(
                f"{rows.sum():,} analysed"
                + (f" of {rows.sum() + lost:,}" if arm and study.provenance.left_out_by_arm else "")
            )
            self.boxes.append(lines + [f"{np.sum(rows & marked):,} {text}" for text, marked in marks.items()])

    @property
    def is_plain(self) -> bool:
        """Whether everyone was analysed in full, so that one sentence says it all."""
        return not self.left_out and not any(rows.any() for rows in self.losses.values())

    @property
    def alt(self) -> str:
        """The content, for those who cannot see it."""
        return " ".join(f"{', '.join(lines)}." for lines in (self.top, self.left_out, *self.boxes) if lines)

    def figure(self) -> Figure:
        """Draw the diagram."""
        count = len(self.boxes)
        side = "\n".join(wrap(line, ACROSS // 2 - 8) for line in self.left_out)
        boxes = ["\n".join(wrap(line, ACROSS // max(count, 2) - 2) for line in lines) for lines in self.boxes]
        middle = 0.3 + (LINE_HEIGHT * 1.1 * (side.count("\n") + 1) + 0.22) * bool(side)
        fork = middle + 0.1
        height = fork + 0.32 + LINE_HEIGHT * 1.1 * max(text.count("\n") + 1 for text in boxes) + 0.1
        figure, axes = canvas(height)
        axes.set(xlim=(0, 1), ylim=(height - 0.08, 0), xticks=[], yticks=[])
        axes.set_axis_off()
        box = {"boxstyle": "square,pad=0.45", "linewidth": 0.7, "facecolor": "white", "edgecolor": GREY}
        axes.text(0.5, 0.13, wrap(self.top[0]), ha="center", va="center", bbox=box)
        if side:
            axes.plot([0.5, 0.56], [(0.3 + middle) / 2] * 2, color=GREY, linewidth=0.8)
            axes.text(0.56, (0.3 + middle) / 2, side, va="center", bbox=box)
        for at, text in enumerate(boxes):
            x = (at + 0.5) / count
            axes.plot([0.5, 0.5, x, x], [0.13, fork, fork, fork + 0.2], color=GREY, linewidth=0.8)
            axes.text(x, fork + 0.2, text, ha="center", va="top", bbox=box)
        return figure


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
