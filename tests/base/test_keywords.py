"""Every public call answers an unknown keyword by name, and with the nearest that it takes."""

import inspect

import pytest

import cfimp
from cfimp.base.errors import UnknownKeyword

from support import public_calls


@pytest.mark.parametrize("call", public_calls(), ids=lambda call: call.__qualname__)
def test_an_unknown_keyword_is_answered(call):
    arguments = ["y ~ w | x1", cfimp.datasets.simulate(1, n=50)] if call is cfimp.fit else []
    parameters = inspect.signature(call).parameters.values()
    known = [one.name for one in parameters if one.name != "self" and one.kind is not one.VAR_KEYWORD]
    wrong, remedy = (known[-1] + known[-1][-1], f"'{known[-1]}'") if known else ("level", "takes none")
    with pytest.raises(UnknownKeyword, match=rf"^{call.__name__}\(\) has no argument '{wrong}'.*{remedy}"):
        call(*arguments, **{wrong: 1})


def test_a_forest_answers_other_packages_names_with_ours():
    with pytest.raises(TypeError, match=r"2 mistakes(?s:.*)CausalForest\(\).*Use trees=(?s:.*)Use seed="):
        cfimp.CausalForest(n_estimators=10, random_state=1)
