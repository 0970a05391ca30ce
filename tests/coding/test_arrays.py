import numpy as np
import pytest

from rayshard.coding.arrays import check_finite, working_dtype
from rayshard.errors import InputError


@pytest.mark.parametrize("dtype", [object, str, "datetime64[s]", [("a", float)]])
def test_what_is_no_number_has_no_working_type(dtype):
    with pytest.raises(InputError, match="cannot be multiplied"):
        working_dtype(dtype)


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_position_is_right_beyond_the_first_piece(order):
    matrix = np.zeros((2000, 1500), dtype=np.float32, order=order)
    check_finite(matrix, "A")
    matrix[1900, 1400] = np.nan
    with pytest.raises(InputError, match=r"A has NaN at row 1901, column 1401 \(index \[1900, 14"):
        check_finite(matrix, "A")


def test_an_infinite_imaginary_part_is_found():
    with pytest.raises(InputError, match="x has infinity at entry 2"):
        check_finite(np.array([1, complex(0, np.inf)]), "x")
