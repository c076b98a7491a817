"""The compiled helpers."""

import numpy as np
from numpy.testing import assert_allclose

from skepi.bayes import _compile


def test_a_function_with_nowhere_to_cache_still_compiles():
    namespace = {"exp": _compile.exp, "log": _compile.log}
    exec("def both(x): return exp(x), log(abs(x))", namespace)  # it has no file, so no cache
    both, x = _compile.entry_point(namespace["both"]), np.random.default_rng(0).normal(0, 50, 500)
    assert_allclose([both(value) for value in x], np.c_[np.exp(x), np.log(np.abs(x))], rtol=1e-12)
