import numpy as np
import pytest
from scipy.linalg import expm

from fairocp.model import flows

# On both sides of each switch between a series and a closed form.
RATES = [0, 1e-12, 0.9e-5, 1.1e-5, 0.9e-4, 1.1e-4, 0.3, 0.3 + 1e-9, 40]


@pytest.mark.parametrize("drain", RATES)
def test_closed_forms_match_the_matrix_exponential(drain):
    start, arrivals = np.array(2.0), np.array(3.0)
    for decay in RATES:
        system = np.array([[0, 0, 0, 0], [arrivals, -drain, 0, 0], [0, 1, 0, 0], [0, 1, 0, -decay]])
        # Without this entry the matrix is triangular, where expm is inexact for close eigenvalues.
        system[0, 3] = 1e-300
        found = [
            flows.waiting(start, arrivals, drain, 1.0),
            flows.exposure(start, arrivals, drain, 1.0),
            flows.decayed_exposure(start, arrivals, drain, decay, 1.0),
        ]
        assert found == pytest.approx((expm(system) @ [1, start, 0, 0])[1:], rel=1e-10)
