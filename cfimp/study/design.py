"""A design: one kind of outcome with one kind of treatment."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.weighted import row_weights
from cfimp.study.centred import Centred, Weighting, dispersion
from cfimp.study.outcome import Outcome
from cfimp.study.strata import Strata, comparable_rows
from cfimp.study.treatment import PROPENSITY_CLIP, UNCLIPPED, Treatment, chance_limits


@dataclass(frozen=True)
class Design:
    """What the rest of the package asks, in place of asking what kind of study it has."""

    outcome: Outcome
    treatment: Treatment

    def labelled(self, labels: Mapping[str, str]) -> Design:
        """Return the design as it is spoken of, given the display names of the columns."""
        return Design(self.outcome.labelled(labels), self.treatment)

    @property
    def has_risks(self) -> bool:
        """Whether there are arms, and the outcome's mean in each is a risk."""
        return self.outcome.mean_is_probability and bool(self.treatment.arms)

    @property
    def largest_effect(self) -> float:
        """The most that the effect can be. A slope has no such limit."""
        return self.outcome.largest_effect if self.treatment.arms else np.inf

    def groups(self, w: Floats) -> list[Mask]:
        """Return the rows of each arm; or all rows together, if there are no arms."""
        return list(self.groups_by_level(w).values())

    def groups_by_level(self, w: Floats) -> dict[str, Mask]:
        """Return the `groups` under their levels. That of all rows together is empty."""
        return {arm.level: w == arm.code for arm in self.treatment.every_arm} or {"": np.ones(len(w), bool)}

    def centre(
        self,
        y: Floats,
        w: Floats,
        y_hat: Floats,
        w_hat: Floats,
        w_variance: Floats,
        weights: Floats | None = None,
        cluster: Codes | None = None,
        known_propensity: bool = False,
        strata: Codes | None = None,
        seen: Floats | None = None,
        weighting: Weighting | None = None,
        stratum_weights: Floats | None = None,
    ) -> Centred:
        """Return the centred data. The arguments are its fields, and whether `w_hat` is known by design.

        Without a `weighting`, the balancing weights follow from `w_hat`.
        """
        weights, inflation = row_weights(len(y), weights), np.ones(len(y))
        if strata is None:
            limits = UNCLIPPED if known_propensity else chance_limits(w, weights, *PROPENSITY_CLIP)
            weighting = weighting or self.treatment.weighting(w, w_hat, w_variance, weights, limits)
        else:
            compared = comparable_rows(w, strata, len(self.treatment.every_arm))
            stratum_weights = (weights if stratum_weights is None else stratum_weights) * compared
            weights = weights * compared
            weighting = weighting or self.treatment.weighting_in_strata(w, w_hat, w_variance, weights)
            weighting = weighting._replace(clipped=weighting.clipped & compared)
            inflation = Strata(strata, stratum_weights).inflation(cluster)
        models, seen = (y_hat, w_hat, w_variance), y if seen is None else seen
        return Centred(
            y,
            w,
            *models,
            weights,
            cluster,
            *weighting,
            strata,
            inflation,
            seen,
            self.treatment.contrasted(w),
            target="all",
            sampling_weights=weights,
            membership=np.ones(len(y)),
            extrapolated=np.zeros((len(y), 2), bool),
            outcome_range=(float(np.nanmin(seen)), float(np.nanmax(seen))),
            dispersion=dispersion(seen, self.groups(w), weights),
            stratum_weights=weights if stratum_weights is None else stratum_weights,
        )
