"""The cuda back end: uploads the scheme and the releases, and launches kernel.cu.

The kernel is the method of lines of scheme.py, and one thread block simulates one release. A launch
does a bounded amount of work, so it is repeated until all runs are over. In between, the device
keeps each run's state and its *clock*, which says how far the run has got.
"""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.gpu import Device, Kernel, current_device
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate.scheme import STEPS_PER_CHECK, release_rules, release_scheme
from reserve_opt.releases.simulate.verdict import new_records

KERNEL = Kernel(__package__, "release")
THREADS = 64  # Most of a run is spent on a grid of a few dozen cells.

# These repeat the layout of kernel.cu.
_ROWS = 4  # Females, males, and a spare row for each.
_CLOCK_SIZE = 4
_OVER = 3  # The clock's column that says whether a run has ended.
_READING_BYTES = 4 * 4 * THREADS  # Shared memory for the reductions: four floats a thread.


def run(model: TwoSexModel, females: Floats, males: Floats, max_time: float) -> Floats:
    """Return a record for each release, with the columns of verdict.py."""
    device = current_device()
    records = new_records(len(females))
    cells = model.habitat_cells
    constants = (*_scheme_arguments(device, model), np.float64(max_time))
    state_bytes = 4 * _ROWS * cells  # In float32.
    in_shared = _READING_BYTES + state_bytes <= device.shared_bytes
    shared = _READING_BYTES + state_bytes * in_shared

    def run_part(part: slice) -> Floats:
        count = len(records[part])
        start = np.zeros((count, _ROWS, cells), np.float32)
        start[:, 0] = females[part]
        start[:, 1] = males[part]
        states = device.upload(start, np.float32)
        results = device.upload(records[part], np.float64)
        clocks = device.zeros((count, _CLOCK_SIZE), np.float64)
        limits = np.int32(device.work_per_launch(count)), np.int32(in_shared)
        while True:
            device.launch(
                KERNEL, count, THREADS, shared, states, clocks, results, *constants, *limits
            )
            if clocks.get()[:, _OVER].all():
                return results.get()

    for part in device.parts(len(females), state_bytes + 128, STEPS_PER_CHECK * cells):
        records[part] = run_part(part)
    return records


def _scheme_arguments(device: Device, model: TwoSexModel) -> tuple[object, ...]:
    scheme = release_scheme(model)
    rules = release_rules(model)
    coefficients = scheme.time_step, scheme.lead, scheme.near, scheme.far
    return (
        *(device.upload(counts, np.int32) for counts in (scheme.cells, scheme.checks)),
        *(device.upload(x, np.float64) for x in coefficients),
        *(device.upload(indices, np.int32) for indices in (scheme.offset, scheme.sources)),
        device.upload(scheme.weights, np.float32),
        np.int32(len(scheme.cells)),
        np.float64(rules.sex_ratio),
        *map(np.float64, (rules.female_mortality, rules.male_mortality)),
        *map(np.float64, (rules.female_diffusion, rules.male_diffusion)),
        *map(np.float32, (rules.female_saddle, rules.male_saddle, rules.restored_density)),
    )
