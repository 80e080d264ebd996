"""`reserve-opt check` without a study: lists the versions, and tests each simulator's back ends.

Each back end simulates a standard batch, which is timed and compared with the reference's result.
"""

import platform
import timeit
from importlib import metadata

import numba

from reserve_opt.backends.choice import Backend, Simulator
from reserve_opt.backends.gpu import current_card, current_device
from reserve_opt.cli.printing import print_table
from reserve_opt.problems.kinds import KINDS
from reserve_opt.problems.protocols import simulators_of

_PACKAGES = ("reserve_opt", "numpy", "scipy", "numba", "pymoo", "mlflow", "cupy")
_DESIGNS_COMPARED = 8


def print_machine() -> bool:
    """Print the report, and return whether every back end that should work here does."""
    print(f"Python {platform.python_version()} on {platform.platform()}")
    distributions = metadata.packages_distributions()
    for package in _PACKAGES:
        names = dict.fromkeys(distributions.get(package, [package]))
        print(f"  {package.replace('_', '-')}: {', '.join(dict.fromkeys(map(_version, names)))}")
    print(f"cpu: {numba.get_num_threads()} threads")
    print(f"Kinds of study: {', '.join(KINDS)}")
    simulators = dict.fromkeys(each for kind in KINDS.values() for each in simulators_of(kind))
    verdicts = [_print_simulator(simulator) for simulator in simulators]
    return all(verdicts)


def _print_simulator(simulator: Simulator) -> bool:
    fault = simulator.cuda_fault()
    print(f"\nThe {simulator.name} simulator")
    print(f"cuda: not usable. {fault}" if fault else f"cuda: {current_device().name}")
    taken = "cpu" if fault else "cpu or cuda, whichever it finds faster for a batch"
    print(f"auto takes {taken}.", flush=True)
    backends = [simulator.reference, simulator.cpu]
    if not fault:
        backends.append(simulator.cuda)
    rows = [_row(simulator, backend) for backend in backends]
    print_table(rows)
    agreement = simulator.agreement
    print(f"A back end may differ from reference by {agreement.tolerance:.1%}.")
    lacks_gpu = fault and current_card().is_expected
    return all(row["agrees"] == "yes" for row in rows) and not lacks_gpu


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "not installed"


def _row(simulator: Simulator, backend: Backend) -> dict[str, str]:
    agreement = simulator.agreement
    difference = agreement.difference(backend, simulator.reference, _DESIGNS_COMPARED)
    count = agreement.timed_designs[backend.name]
    seconds = min(timeit.repeat(lambda: agreement.trial(backend, count), number=1, repeat=2))
    return {
        "back end": backend.name,
        f"difference in {agreement.quantity}": f"{difference:.4%}",
        "agrees": "yes" if difference <= agreement.tolerance else "NO",
        "designs/s": f"{count / seconds:,.0f}",
    }
