import jax
import numpy as np

from jaxmcad.numerics.arrays import quick_log1p


def test_the_quick_logarithm_and_its_derivative():
    z = np.r_[0, np.geomspace(1e-20, 1e30, 1000), np.geomspace(1e-15, 1, 100) - 1]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(quick_log1p)))(z)
    np.testing.assert_allclose(values, np.log1p(z), rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(slopes, 1 / (1 + z), rtol=1e-8)
