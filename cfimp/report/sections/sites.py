"""How far the effect differs between the sites in which the arms were compared."""

from functools import cached_property

import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.report.exhibits import Picture
from cfimp.report.forest_plot import sites_plot
from cfimp.report.sections.content import Content
from cfimp.text import numbers

LEAST_SITES = 5  # fewer are subgroups, and say next to nothing of a new site


class Sites(Content):
    """It is left out where the strata are few, small or unnamed."""

    by_contrast = True

    @cached_property
    def _spread(self) -> pd.DataFrame | None:
        if not self.study.strata_names:
            return None
        try:
            return self.fit.between_sites() if len(self.fit._sites(None)) >= LEAST_SITES else None
        except CfimpError:
            return None

    @property
    def applies(self) -> bool:
        return self._spread is not None

    @property
    def sentence(self) -> str:
        assert (table := self._spread) is not None
        shown, sites = self.words.effect_scale, self.fit._sites(None)
        decimals = shown.decimals(table.loc[["mean"]])
        spread = shown.spread(table.loc["sd"].fillna(table["std_error"]["mean"]))
        return (
            f"The effect could be estimated in {len(sites):,} sites, by "
            f"{self.words.name(str(sites.index.name))}. The mean of their effects is "
            f"{shown.phrase(table.loc['mean'], decimals, '95% CI')}. Beyond chance, they have a standard "
            f"deviation of {spread}, and I² is {numbers.percent(table['estimate']['i_squared'])} "
            f"({numbers.p_clause(table['p_value']['sd'])}). The effect in a new site is expected to lie "
            f"within {shown.cells(table.loc['new_site'], decimals)[1]}."
        )

    @cached_property
    def figure(self) -> Picture:
        return self.make_picture(
            "sites",
            sites_plot(self.contrast),
            "The effect in each site.",
            "Effects are adjusted. The mean is that of a random-effects analysis, and the interval of a new "
            "site is a 95% prediction interval. CI: confidence interval.",
        )
