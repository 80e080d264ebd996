"""`reserve-opt check`: what this machine has, and how its back ends compare."""

import platform
import timeit
from collections.abc import Callable
from importlib import metadata

import numba

from reserve_opt.cli.display import print_table
from reserve_opt.simulate import agreement
from reserve_opt.simulate.backends import CPU, CUDA, REFERENCE, Backend, cuda_fault
from reserve_opt.simulate.cuda.device import current_device, has_gpu

_PACKAGES = ("reserve_opt", "numpy", "scipy", "numba", "pymoo", "mlflow", "cupy")
_DESIGNS_TIMED = {"reference": 4, "cpu": 512, "cuda": 8192}
_DESIGNS_COMPARED = 8


def print_machine() -> bool:
    """Returns whether every back end that should work here does."""
    print(f"Python {platform.python_version()} on {platform.platform()}")
    distributions = metadata.packages_distributions()
    for package in _PACKAGES:
        names = dict.fromkeys(distributions.get(package, [package]))
        print(f"  {package.replace('_', '-')}: {', '.join(dict.fromkeys(map(_version, names)))}")
    print(f"cpu: {numba.get_num_threads()} threads")
    fault = cuda_fault()
    print(f"cuda: not usable. {fault}" if fault else f"cuda: {current_device().name}")
    print(f"auto takes {'cpu' if fault else 'cuda'}.", flush=True)
    rows = [_row(backend) for backend in ([REFERENCE, CPU] if fault else [REFERENCE, CPU, CUDA])]
    print_table(rows)
    print("Differences are from reference. They may be 0.1% in critical cost, 0.5% in spillover.")
    return all(row["agrees"] == "yes" for row in rows) and not (fault and has_gpu())


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "not installed"


def _row(backend: Backend) -> dict[str, str]:
    found = agreement.difference(backend, REFERENCE, _DESIGNS_COMPARED)
    return {
        "back end": backend.name,
        "critical cost": f"{found.critical_cost:.4%}",
        "spillover": f"{found.spillover:.4%}",
        "agrees": "yes" if found.acceptable else "NO",
        "releases/s": _rate(agreement.release_margins, backend),
        "coarse reserves/s": _rate(agreement.spillovers, backend),
    }


def _rate(run: Callable[[Backend, int], object], backend: Backend) -> str:
    count = _DESIGNS_TIMED[backend.name]
    return f"{count / min(timeit.repeat(lambda: run(backend, count), number=1, repeat=2)):,.0f}"
