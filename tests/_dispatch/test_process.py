"""Memory, threads, fork, signals, and life without the kernels."""

import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpulls

from helpers import normal, python, sliding, with_work_space

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and signals")


@pytest.mark.parametrize(
    "kind", ["integers", "shared", "shared with weights", "tiny ridge", "one tall"]
)
def test_memory_does_not_grow_with_the_batch(host_backend, rng, kind):
    # In each case one float64 copy of the largest argument, or of the broadcast a, is 288 MB.
    keywords = {"axis": -1}
    if kind == "integers":
        a, b = sliding(rng, 45_000, (100, 8), np.int16), sliding(rng, 45_000, (100,), ">f4")
    elif kind == "shared":
        a, b = normal(rng, (100, 3)), sliding(rng, 360_000, (100,), np.int16)
    elif kind == "shared with weights":
        a, b = normal(rng, (100, 8)), sliding(rng, 45_000, (100,), np.float64)
        keywords["weights"] = sliding(rng, 45_000, (100,), np.float32)
    elif kind == "tiny ridge":  # that float32 cannot hold
        a, b = sliding(rng, 45_000, (100, 8), np.float32), sliding(rng, 45_000, (100,), np.float32)
        keywords["ridge"] = 1e-60
    else:
        a, b = sliding(rng, 4_500_000, (8,), np.int16), np.ones(4_500_000, np.int8)
    result, work_space = with_work_space(lambda: gpulls.lstsq(a, b, **keywords))
    assert np.all(result.status == gpulls.Status.OK)
    assert work_space < 100e6


def test_calls_from_several_threads(rng):
    problems = [(normal(rng, (4000, 12 + i, 3)), normal(rng, (4000, 12 + i))) for i in range(8)]
    expected = [gpulls.lstsq(*problem).x for problem in problems]

    def call(i):
        with gpulls.options(threads=1 + i % 3):
            return gpulls.lstsq(*problems[i % 8]).x

    with ThreadPoolExecutor(6) as pool:
        for i, x in enumerate(pool.map(call, range(48))):
            assert_array_equal(x, expected[i % 8])


@posix
def test_after_fork():
    report = python("""
        import os, numpy as np, gpulls
        gpulls.set_options(threads=4)
        a = np.random.default_rng(0).random((50_000, 8, 3))
        before = gpulls.lstsq(a, np.ones(8)).x
        if (child := os.fork()) == 0:
            os._exit(not np.array_equal(gpulls.lstsq(a, np.ones(8)).x, before))
        print(os.waitpid(child, 0)[1])
    """)
    assert report == "0"


@posix
@pytest.mark.parametrize(
    ("backend", "method", "shape", "row_step"),
    [
        ("kernel", "auto", (1_000_000, 4000, 100), 100),
        ("portable", "auto", (1_000_000, 400, 100), 100),
        ("kernel", "cholesky", (64, 10**11, 2), 0),  # inside one problem
    ],
)
def test_ctrl_c_stops_a_call_of_many_minutes(backend, method, shape, row_step):
    # The signal comes from another thread, which can run only if the call releases the GIL.
    report = python(f"""
        import os, signal, threading, numpy as np, gpulls
        from numpy.lib.stride_tricks import as_strided
        signal.signal(signal.SIGINT, signal.default_int_handler)
        gpulls.set_options(backend="{backend}", threads=2)
        a = as_strided(np.random.default_rng(0).random(1_500_000), {shape}, (8, 8 * {row_step}, 8))
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            gpulls.lstsq(a, a[..., 0], method="{method}")
        except KeyboardInterrupt:
            print("interrupted, then", round(gpulls.lstsq([[1], [1]], [1, 3]).x[0], 9))
    """)
    assert report == "interrupted, then 2.0"


@posix
@pytest.mark.parametrize(
    "call",
    [
        'smooth(np.broadcast_to(1.0, 10**7), "gcv", order=16)',
        "kalman_smooth(np.ones((2000, 200)), initial_mean=np.ones(200), **model)",
    ],
    ids=["smooth", "kalman"],
)
def test_ctrl_c_stops_a_sweep_inside_one_series(call):
    report = python(f"""
        import os, signal, threading, numpy as np, gpulls
        signal.signal(signal.SIGINT, signal.default_int_handler)
        names = "transition observation process_cov observation_cov initial_cov".split()
        model = dict.fromkeys(names, np.eye(200))
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            gpulls.{call}
        except KeyboardInterrupt:
            print("interrupted")
    """)
    assert report == "interrupted"


@pytest.mark.parametrize("rows", [300, 10**11], ids=["as a call ends", "within a call"])
def test_python_ends_while_a_daemon_thread_solves(rows):
    report = python(f"""
        import functools, threading, time, numpy as np, gpulls
        a = np.lib.stride_tricks.as_strided(np.arange(100.0), (64, {rows}, 1), (8, 0, 8))

        def solve():
            while True:
                gpulls.lstsq(a, a[..., 0], method="cholesky")

        class Slow:  # keeps the shutdown going until the threads have asked for the GIL
            __del__ = staticmethod(functools.partial(time.sleep, 0.2))

        for _ in range(2):
            threading.Thread(target=solve, daemon=True).start()
        time.sleep(0.1)
        time.slow = Slow()
        print("ending")
    """)
    assert report == "ending"


def test_without_the_kernels_it_warns_once_and_solves():
    report = python("""
        import sys, warnings
        sys.modules["gpulls._kernels.cpu._native"] = None
        import gpulls
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(3):
                x = gpulls.lstsq([[1], [1]], [1, 3]).x
        print(len(caught), round(x[0], 9), "without its compiled kernels" in str(caught[0].message))
    """)
    assert report == "1 2.0 True"


def test_import_loads_no_optional_library():
    report = python("""
        import sys, gpulls
        gpulls.lstsq([[1], [1]], [1, 3])
        print({"cupy", "scipy", "pandas", "tqdm", "torch", "dask"} & set(sys.modules))
        loaded = [name for name, module in sys.modules.items() if hasattr(module, "__file__")]
        print([name for name in loaded if name.startswith(("gpulls._fit", "gpulls._sig"))])
    """)
    assert report.split() == ["set()", "[]"]


@pytest.mark.skipif(
    not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs a free-threaded Python"
)
def test_the_kernels_leave_the_gil_off():
    report = python("""
        import sys, gpulls
        gpulls.set_options(backend="kernel")
        gpulls.lstsq([[1], [1]], [1, 3])
        print(sys._is_gil_enabled())
    """)
    assert report == "False"
