"""The refiner of the step, on errors whose order is known."""

import pytest

from jaxmag.loop.timing.refinement import Discrepancy, refine_step

FACTORS = (1, 2, 4, 8, 16)


def refine(error, order, visible=0.01, **options):
    solved = []

    def solve(factor):
        solved.append(factor)
        return error / factor**order

    def compare(coarse, fine):
        return Discrepancy("the error", coarse) if coarse - fine > visible else None

    check = refine_step(FACTORS, solve, compare, **options)
    assert len(solved) == len(set(solved))
    return check


@pytest.mark.parametrize(("error", "factor"), [(0.001, 1), (0.1, 2), (1.0, 4), (100.0, 16)])
def test_it_takes_the_first_step_that_suffices(error, factor):
    assert refine(error, order=4) == (factor, None)


def test_it_says_what_no_step_mends():
    assert refine(1.0, order=1) == (16, ("the error", 1 / 16))


def test_a_first_order_error_must_shrink_below_the_tolerance_even_unseen():
    assert refine(0.07, order=1, visible=0.03).factor == 2
    assert refine(0.07, order=1, visible=0.03, first_order_tolerance=0.01) == (8, None)
