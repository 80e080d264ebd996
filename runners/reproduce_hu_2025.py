"""Redraws the figures of Hu (2025), and tests its claims against what is computed.

    python runners/reproduce_hu_2025.py [--quick] [--out FOLDER] [--no-tracking]

The thesis gives one number to several figures, so each file is named after its subject too.
"""

from hu_2025 import averaged, designs, extinction, proxies, reduction
from reproduction import reproduce

PARTS = (
    extinction.without_a_reserve,
    designs.stage_one,
    designs.alpha_sweep,
    averaged.phase_portraits,
    averaged.stability,
    reduction.against_the_spatial_model,
    proxies.logistic_inside,
    proxies.allee_inside,
)

if __name__ == "__main__":
    reproduce("hu-2025", __doc__.splitlines()[0], PARTS)
