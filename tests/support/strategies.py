"""Random concave systems, for property tests."""

import itertools

from hypothesis import strategies as st

from lb_gym import PoolClass, System


@st.composite
def utilities(draw):
    gains = sorted(draw(st.lists(st.integers(-10, 20), min_size=1, max_size=4)), reverse=True)
    values = itertools.accumulate([draw(st.integers(-5, 5)), *gains])
    return {"kind": "table", "values": [value / 10 for value in values]}


@st.composite
def systems(draw, classes=3, pools=2):
    each = st.builds(PoolClass, st.integers(1, pools), utilities())
    return System(
        draw(st.lists(each, min_size=1, max_size=classes)),
        rho=draw(st.sampled_from([0.1, 0.5, 1.0])),
        mu=draw(st.sampled_from([0.25, 1.0, 3.0])),
    )
