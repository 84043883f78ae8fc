"""The compiled draws are NumPy's own, bit for bit."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from lb_gym._simulator.workloads.pcg import Streams, fill_exponential, fill_normal

COUNT = 30_000
"""Enough to reach the tails of both ziggurats about ten times."""


@given(st.lists(st.integers(0, 2**64 - 1), min_size=1, max_size=3))
@example([0, 2**32, 2**64 - 1])
def test_each_stream_draws_what_the_default_generator_of_its_key_does(keys):
    streams, rows = Streams(np.array(keys, np.uint64)), np.empty((len(keys), 2 * COUNT))
    first = [rng.integers(9) for _, rng in streams.each()]
    fill_exponential(streams.states, rows, (0, COUNT))
    fill_normal(streams.states, rows, (COUNT, 2 * COUNT), (-0.8, 1.3))
    last = [rng.integers(9, size=5).tolist() for _, rng in streams.each()]
    for env, key in enumerate(keys):
        rng = np.random.default_rng(key)
        assert rng.integers(9) == first[env]
        expected = np.r_[rng.standard_exponential(COUNT), rng.normal(-0.8, 1.3, COUNT)]
        assert np.array_equal(rows[env], expected)
        assert rng.integers(9, size=5).tolist() == last[env]
