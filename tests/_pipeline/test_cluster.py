"""On two worker processes, over loopback."""

import functools
import os

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpulls

from calls import CALLS, assert_same, public_arrays
from helpers import assert_matches, lapack, normal


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": 100}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def dying_once(x, marker):
    """The first worker to come to the fifth block is killed, with all that it holds."""

    def block(x, block_id=None):
        if block_id[0] == 4 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return x

    return x.map_blocks(block, meta=x._meta)


def test_a_cluster(client, rng, tmp_path):
    """All in one test, as a cluster takes seconds to start."""
    names = "regress", "basisfit", "qr", "linear_prediction", "omp"
    lazy = tuple(CALLS[name](lambda x: da.from_array(x, 4)) for name in names)
    assert_same(dask.compute(lazy, scheduler=client)[0], tuple(CALLS[x](np.asarray) for x in names))

    with gpulls.options(backend="kernel", progress=lambda *_: pytest.fail("it ran on a worker")):
        refused = gpulls.qr(da.ones((4, 3, 2)), method="givens")
        assert gpulls.lstsq(da.ones((4, 3, 1)), np.ones(3)).compute(scheduler=client).rank[0] == 1
    with pytest.raises(ValueError, match='backend="kernel" does not apply'):
        refused.compute(scheduler=client)

    a, b = normal(rng, (1200, 4)), normal(rng, 1200)
    parts = client.map(
        lambda i: gpulls.StreamingLstsq().update(a[i::3], b[i::3]), range(3), pure=False
    )
    merged = functools.reduce(gpulls.StreamingLstsq.merge, client.gather(parts))
    assert_matches(merged.solve(), lapack(a, b))

    for name, shape in (("tall", (1200, 4)), ("batch", (120, 10, 4))):
        x = da.from_array(a.reshape(shape), (shape[0] // 12, *shape[1:]))
        y, marker = b.reshape(shape[:-1]), tmp_path / name
        client.wait_for_workers(2, timeout=60)
        workers = set(client.run(os.getpid).values())
        calm = gpulls.lstsq(x, y).compute(scheduler=client)
        found = gpulls.lstsq(dying_once(x, marker), y).compute(scheduler=client)
        assert int(marker.read_text()) in workers - set(client.run(os.getpid).values())
        assert_matches(found, lapack(a.reshape(shape), y))
        for field, same in zip(public_arrays(found), public_arrays(calm), strict=True):
            np.testing.assert_array_equal(field, same)
