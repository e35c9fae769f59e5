"""The card, the host and the versions."""

import platform
import re
from importlib import metadata

import cupy
from racing.machine import host

from gpu.rows import emit
from gpulls._core.devices import gpu
from gpulls._diagnostics.report import describe

_PACKAGES = r"gpulls|numpy|scipy|cupy.*|torch|jax|lineax|dask|nvidia-(cublas|cuda-nvrtc).*"

if __name__ == "__main__":
    print(describe())
    device = gpu(None).device
    found = ((x.name.lower().replace("_", "-"), x.version) for x in metadata.distributions())
    emit(
        card=cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode(),
        architecture=f"sm_{device.compute_capability}",
        multiprocessors=device.attributes["MultiProcessorCount"],
        memory_bytes=device.mem_info[1],
        host=host(),
        versions={"python": platform.python_version()}
        | {name: x for name, x in sorted(found) if re.fullmatch(_PACKAGES, name)},
    )
