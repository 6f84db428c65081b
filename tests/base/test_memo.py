import weakref

import numpy as np

from cfimp.base.memo import Memo, kept_with


def test_equal_inputs_share_a_result_in_any_layout():
    memo, X = Memo(), np.arange(9.0).reshape(3, 3)
    assert [memo(lambda k=k: k, "a", own) for k, own in enumerate([X, np.asfortranarray(X), X.T])] == [
        0,
        0,
        2,
    ]


def test_a_kept_result_goes_with_its_owner():
    owner = np.zeros(3)
    result = weakref.ref(kept_with(owner, "key", lambda: np.ones(3)))
    assert kept_with(owner, "key", list) is result()
    assert kept_with(owner.copy(), "key", list) == []
    del owner
    assert result() is None
