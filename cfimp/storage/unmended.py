"""Faults that a fit is now cured of before it starts, looked for in one that was saved without that cure."""

from dataclasses import replace

from cfimp.columns.values import Remarks
from cfimp.designs.dose import shared_curve
from cfimp.designs.gaps import with_gaps_set_aside
from cfimp.designs.propensity_check import with_checked_propensity
from cfimp.results import Nuisance
from cfimp.study.people import repeated_rows
from cfimp.study.strata import with_strata
from cfimp.study.study import Study


def with_faults(study: Study, nuisance: Nuisance) -> Study:
    """Return the study with a warning for each fault that its saved models have."""
    mended = with_gaps_set_aside(with_strata(with_checked_propensity(study)), remarks := Remarks())
    faults = {
        "A propensity that the data contradict": study.sampling.propensity is not None
        and mended.sampling.propensity is None,
        "A group that needs comparing within": mended.strata_names != study.strata_names,
        "A confounder with gaps": mended.drawn is not None or remarks.doubts,
        "A curved response to the dose": not study.design.treatment.arms
        and shared_curve(nuisance.apply(study)) is not None,
        "A row that repeats another": repeated_rows(study),
    }
    warnings = [
        f"{fault} was not allowed for by the release that made this fit. Fit again."
        for fault, is_found in faults.items()
        if is_found
    ]
    known = study.provenance
    return replace(study, provenance=replace(known, warnings=(*known.warnings, *warnings)))
