import math

import pytest
import torch

from kvprune.errors import KVPruneError
from kvprune.training.sigmoid import alpha_sigmoid, cosine_alpha

CLOSED_FORMS = {
    1: torch.sigmoid,
    1 + 1e-7: torch.sigmoid,
    2: lambda z: ((z + 1) / 2).clamp(0, 1),
    3: lambda z: (z + 0.5).clamp(0, 1),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("alpha", CLOSED_FORMS)
def test_values_and_slopes_match_the_closed_forms(alpha, dtype):
    z = (torch.linspace(-30, 30, 2000, dtype=dtype) + 0.003).requires_grad_()
    ours, theirs = alpha_sigmoid(z, alpha), CLOSED_FORMS[alpha](z)
    torch.testing.assert_close(ours, theirs, atol=1e-6, rtol=0)
    slopes = [torch.autograd.grad(p.sum(), z)[0] for p in (ours, theirs)]
    torch.testing.assert_close(*slopes, atol=1e-6, rtol=0)


@pytest.mark.parametrize("alpha", [1, 1.01, 1.5, 2, 2.5, 4, 8])
def test_gradcheck(alpha):
    reach = min(5, 1 / (alpha - 1 + 1e-9))
    z = torch.linspace(-1.3, 1.3, 12, dtype=torch.float64).view(3, 4).T * reach
    assert torch.autograd.gradcheck(lambda z: alpha_sigmoid(z, alpha), z.requires_grad_())


@pytest.mark.parametrize("alpha", [1.2, 2.5, 8])
def test_it_maximises_the_objective_that_defines_it(alpha):
    z = torch.linspace(-2, 2, 40, dtype=torch.float64) / (alpha - 1)
    p = torch.linspace(0, 1, 10_001, dtype=torch.float64)[:, None]
    entropy = (p - p**alpha + (1 - p) - (1 - p) ** alpha) / (alpha * (alpha - 1))
    best = p[(p * z + entropy).argmax(0), 0]
    torch.testing.assert_close(alpha_sigmoid(z, alpha), best, atol=1e-4, rtol=0)


@pytest.mark.parametrize("alpha", [1.001, 1.1, 1.7, 2.2, 5, 8, 12])
def test_float32_is_as_exact_as_its_type(alpha):
    z = torch.linspace(-1.1, 1.1, 20_001) * min(25, 1 / (alpha - 1))
    exact = alpha_sigmoid(z.double(), alpha).float()
    torch.testing.assert_close(alpha_sigmoid(z, alpha), exact, atol=2e-6, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_saturation_is_exact_and_nan_is_not_hidden(dtype):
    p = alpha_sigmoid(torch.tensor([-math.inf, -0.25, 0.25, math.inf, math.nan], dtype=dtype), 5)
    assert p[:4].tolist() == [0, 0, 1, 1]
    assert p[4].isnan()


@pytest.mark.parametrize("alpha", [0.5, math.inf, math.nan])
def test_bad_alpha_is_refused(alpha):
    with pytest.raises(KVPruneError, match="at least 1"):
        alpha_sigmoid(torch.zeros(1), alpha)


def test_alpha_rises_from_1_to_8_on_a_cosine():
    assert [cosine_alpha(share) for share in (0, 1 / 3, 0.5, 1)] == pytest.approx([1, 2.75, 4.5, 8])
