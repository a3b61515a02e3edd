"""The quicker way to compile gives what NumPy gives, and leaves other users of Numba alone."""

import sys

import numba
import numpy as np
import pytest

from desalloc_gym.jit.decorators import allocating, entry

CUBE = np.arange(24.0).reshape(2, 3, 4)


@entry
def item(array, index):
    return array[index]


@entry
def put(array, index, value):
    array[index] = value


@allocating
def row(array, index):
    return array[index]


@pytest.mark.parametrize("array", [CUBE, CUBE.T, CUBE[:, ::2, 1:]], ids=["contiguous", "transposed", "strided"])
def test_items_and_rows_are_those_that_numpy_finds(array):
    for index in np.ndindex(*(2 * length for length in array.shape)):
        index = tuple(int(each) for each in np.subtract(index, array.shape))  # half of them count from the end
        assert item(array, index) == array[index]
        found, expected = row(array, index[:2]), array[index[:2]]
        assert (found.tolist(), found.strides) == (expected.tolist(), expected.strides)


@pytest.mark.parametrize("index", [np.int8(-2), np.uint8(200), np.uint64(3)], ids=repr)
def test_an_item_is_written_in_its_place_and_as_the_type_of_the_array(index):
    written, expected = np.zeros((2, 256), np.int32)
    put(written, index, 7.9)
    expected[index] = 7
    assert written.tolist() == expected.tolist()


def test_a_row_keeps_its_array_alive_and_no_longer():
    array = CUBE.copy()
    before = sys.getrefcount(array)
    kept = row(array, (1, 2))
    assert sys.getrefcount(array) == before + 1
    del kept
    assert sys.getrefcount(array) == before


def test_an_overload_is_compiled_as_usual_for_other_users_of_numba(load):
    main = """
        from numba.extending import overload
        from desalloc_gym.jit.decorators import allocating

        def divide(a, b): ...

        overload(divide)(lambda a, b: lambda a, b: a / b)

        def fraction(a, b):
            return divide(a, b)

        ours = allocating(fraction)
    """
    module = load(main=main)
    assert module.ours(3.0, 0.0) == np.inf
    with pytest.raises(ZeroDivisionError):
        numba.njit(module.fraction)(3.0, 0.0)
