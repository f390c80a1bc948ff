"""The first of the seeded networks that `python -m tests.support.linear_networks` studies."""

import pytest

from tests.support.linear_networks import claims


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 9])
def test_no_claim_goes_beyond_the_exact_discretisation(seed):
    verdict, is_stable, shares = claims(seed)
    assert verdict == ("met" if is_stable else "not-settled")
    for share in shares:
        assert 0.7 <= share < 1 if is_stable else share is None
