import numba
import numpy as np
import pytest
from numba.core import event

from scheduler.jit.kernel import inlined, stage, summing


def test_a_stage_is_compiled_once_for_all_kinds_of_caller():
    @stage
    def double(value):
        return 2 * value

    @inlined
    def quadruple(value):
        return double(double(value))

    with event.install_recorder("numba:run_pass") as passes:
        assert numba.njit(lambda value: double(value) + quadruple(value))(7) == 42
    names = [each.data["name"] for _, each in passes.buffer if each.is_start]
    assert sum(name.startswith("native_lowering") and "double" in name for name in names) == 1


def test_an_error_in_a_stage_reaches_python():
    @stage
    def refuse(value):
        if value < 0:
            raise ValueError("negative")
        return value

    checked = numba.njit(lambda value: refuse(value))
    assert checked(1) == 1
    with pytest.raises(ValueError, match="negative"):
        checked(-1)


def test_what_a_summing_stage_calls_keeps_the_order_of_its_sums():
    @stage
    def in_order(values):
        total = 0.0
        for place in range(len(values)):
            total += values[place]
        return total

    @summing
    def caller(values):
        return in_order(values)

    # In order, each 1 is too small to change the total.
    assert numba.njit(lambda values: caller(values))(np.array([2.0**53, *[1.0] * 255])) == 2.0**53
