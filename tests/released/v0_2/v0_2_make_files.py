"""Made the files in data/ under release 0.2.0. They are never regenerated.

They stand for what users saved with that release. If one stops opening, or gives other numbers, mend the
package. This script is kept to show what the files hold, and it refuses to overwrite any of them.

It was run with tests/released on PYTHONPATH. SHA256SUMS is the output of ``sha256sum`` for the files in data/
and templates/.
"""

import dataclasses
import json
import pickle
import sys

import numpy as np
import released_records as first
import v0_2_records as records
import v0_2_studies as studies
from v0_2_records import DATA

import cfimp

RELEASE = "0.2.0"
ROWS = dict.fromkeys(studies.KINDS, 180) | {"arms": 280, "dose": 170}  # the verdict needs 80 in an arm
#: Samples whose ensembles have few boosted trees, which are most of a file's size.
SEEDS = {"ratio": 3, "arms": 4, "missing": 6, "dose": 5}
FEW_ROWS, TREES = 60, 60
PROTOCOL = 4  # the default of Python 3.11 to 3.13


def raised(call):
    try:
        call()
    except cfimp.CfimpError as error:
        return error
    raise AssertionError("Nothing was raised.")


def loose_parts(fits):
    """Scores hold their design, so every kind of outcome and treatment is among them or in a policy."""
    survival, arms = fits["survival"], fits["arms"]
    asked = arms.policy(depth=1)
    asked.value()
    return {
        "study": survival.study,
        "scores": survival.scores,
        "centering": survival.centering,
        "settings": survival.settings,
        "caveats": survival.caveats,
        "summary": survival.summary(),
        "study of an arm": arms["B"].study,
        "scores of an arm": arms["B"].scores,
        "centering of an arm": arms["B"].centering,
        "scores of a risk": studies.fit_study("risk", FEW_ROWS, TREES).scores,
        "scores of a dose": studies.fit_study("dose", FEW_ROWS, TREES).scores,
        "policy of two arms": fits["ratio"].policy(cost=0.02, variables=["x1", "site"]),
        "policy of several arms": arms.policy(cost={"A": 0.1, "B": 0.5}),
        "policy that was asked for its value": asked,
    }


def errors(fits):
    data = studies.dose_data(FEW_ROWS)
    return {
        "error in a formula": raised(lambda: cfimp.fit("y ~ mg | x1 + x22", data)),
        "error in a keyword": raised(lambda: cfimp.fit("y ~ mg | x1", data, num_trees=100)),
        "error in a value": raised(lambda: cfimp.fit("y ~ mg | x1", data, trees=-1)),
        "error in a type": raised(lambda: cfimp.CausalForest().fit([[{}]] * FEW_ROWS, data.x1, data.mg)),
        "error in an arm": raised(lambda: fits["arms"]["C"]),
        "error before a fit": raised(lambda: cfimp.CausalForest().predict(data)),
    }


def forests():
    data = studies.strata_data(100)
    X = data[["x1", "x2"]].assign(site=data.site.map({"east": 0, "north": 1, "south": 2}))
    design = {"sample_weight": np.linspace(1, 2, 100), "cluster": data.block}
    causal = cfimp.CausalForest(TREES, 3, 1, categorical=["site"], min_node_size=2)
    regression = cfimp.RegressionForest(TREES, 4, 1, categorical=[2], mtry=2)
    return {
        "causal-forest": causal.fit(X, data.y, data.w, **design),
        "regression-forest": regression.fit(X, data.y),
    }


def main():
    if existing := sorted(path.name for path in DATA.iterdir()):
        sys.exit(f"These files are frozen, and are never regenerated: {', '.join(existing)}.")
    if cfimp.__version__ != RELEASE:
        sys.exit(f"Only release {RELEASE} can make these files, and this is {cfimp.__version__}.")
    fits = {kind: studies.fit_study(kind, ROWS[kind], TREES, SEEDS.get(kind, 0)) for kind in studies.KINDS}
    study = fits["survival"].study
    names = {field.name for field in dataclasses.fields(study)}
    names |= {name for name, member in vars(type(study)).items() if isinstance(member, property)}
    assert names == {*first.STUDY, *records.STUDY, "columns"}

    things = fits | forests() | {"parts": loose_parts(fits), "errors": errors(fits)}
    # All are pickled before any is described, so that the policies have not been asked for their value.
    files = {f"{name}.pickle": pickle.dumps(thing, PROTOCOL) for name, thing in things.items()}
    for name, thing in things.items():
        record = records.abridged(records.numbers(name, thing))
        text = json.dumps(record, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        files[f"{name}.json"] = f"{text}\n".encode()
    for name, content in files.items():
        (DATA / name).write_bytes(content)
    for kind, fit in fits.items():
        fit.save(DATA / f"{kind}.cfimp")


if __name__ == "__main__":
    main()
