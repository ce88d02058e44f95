from collections import deque

import numpy as np
import pytest

from qnnobs import InputError, Observer
from qnnobs.runtime.common.arrays import numbers
from tests.support import random_policy

MASKED = np.ma.array([[1, 2], [3, 4], [5, 6]], mask=[[0, 1], [0, 0], [1, 1]])
MISSING = [[1, np.nan], [3, 4], [np.nan, np.nan]]


@pytest.mark.parametrize(
    "rows",
    [
        MASKED,
        list(MASKED),
        tuple(MASKED.astype(np.float32)),
        deque(MASKED),
        [list(row) for row in MASKED],
        [MASKED[0], [3, 4], (np.ma.array(5, mask=True), np.ma.masked)],
    ],
)
@pytest.mark.filterwarnings("error")
def test_masked_cells_are_missing_at_any_depth(rows):
    np.testing.assert_array_equal(numbers("y", rows), MISSING)
    np.testing.assert_array_equal(numbers("y", [rows, rows]), [MISSING, MISSING])


def test_the_observer_coasts_over_a_list_of_masked_readings():
    policy, us = random_policy(0, 3, 2, 2, 3), np.ones((3, 2))
    found, expected = (Observer(policy).run(us, ys, current=True) for ys in (list(MASKED), MISSING))
    np.testing.assert_array_equal(found, expected)


def test_masked_text_is_still_refused():
    with pytest.raises(InputError, match="only real numbers"):
        numbers("y", [np.ma.array(["1", "2"], mask=[0, 1])])
