"""The mutations of `Shapes`. They are compiled, as NumPy would take longer than the simulator.

Our own moves shift mass within and between profiles, and so nearly keep the total. The published
move of Molnár et al. (2013) adds a Gaussian bump. Labels such as (S35) are that paper's equations.
"""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.backends.compiling import compiled

PUBLISHED_TEMPERATURE = 0.1  # (S35)

_SUPPORT_CUTOFF = 1e-3  # The paper's ξ. A cell with no more than this counts as empty.
_DRAWS = 10  # The uniform random numbers that `_move_each` reads for one design.


def move_each(shapes: Floats, random: np.random.Generator, heat: float) -> None:
    """Make one move in each design, in place. `shapes` is (designs, profiles, cells)."""
    _move_each(shapes, random.random((len(shapes), _DRAWS)), heat)


def add_published_bumps(profiles: Floats, random: np.random.Generator, heat: float) -> None:
    """Add a Gaussian of either sign to each row, in place, as Molnár et al. (2013) do."""
    _add_bumps(profiles, random.random((len(profiles), 4)), PUBLISHED_TEMPERATURE * heat)


def published_triangles(profiles: int, cells: int) -> Floats:
    """Return the paper's start (S34), then ever wider ones for when that is not feasible."""
    widths = cells / 6 * 1.25 ** np.arange(16)[:, None]
    triangles = np.maximum(0, 0.4 * (1 - np.abs(np.arange(cells) - cells / 2) / (widths / 2)))
    return np.tile(triangles, profiles)


@compiled()
def _support(profile: Floats) -> tuple[int, int]:
    """Return the first occupied cell and the one after the last, or the middle if none is."""
    first = 0
    last = len(profile)
    while first < last and profile[first] <= _SUPPORT_CUTOFF:  # (S36)
        first += 1
    while first < last and profile[last - 1] <= _SUPPORT_CUTOFF:  # (S37)
        last -= 1
    return (first, last) if first < last else (len(profile) // 2 - 1, len(profile) // 2 + 1)


@compiled()
def _add_bumps(profiles: Floats, draws: Floats, temperature: float) -> None:
    for row in range(len(profiles)):
        profile = profiles[row]
        (alpha, beta, gamma, delta) = draws[row]
        first, last = _support(profile)
        start = first - (last - first) / 4  # (S38), (S39)
        reach = 1.5 * (last - first)
        mean = start + alpha * reach  # (S40)
        amplitude = 2 * beta * temperature * (-1 if delta < 0.5 else 1)  # (S41), (S43)
        variance = reach / 8 + 5 * gamma * temperature * reach  # (S42)
        height = amplitude / np.sqrt(2 * np.pi * variance)
        for x in _cells_near(mean, 8 * np.sqrt(variance), len(profile)):
            bump = height * np.exp(-((x - mean) ** 2) / (2 * variance))  # (S44)
            profile[x] = max(0.0, profile[x] + bump)  # (S45)


@compiled()
def _cells_near(centre: float, radius: float, cells: int) -> range:
    return range(max(int(centre - radius), 0), min(int(centre + radius) + 2, cells))


@compiled(error_model="numpy")
def _move_each(shapes: Floats, draws: Floats, heat: float) -> None:
    """Take mass from one profile and give it to one, as bumps or by stretching, or else smooth."""
    for design in range(len(shapes)):
        profiles = shapes[design]
        draw = draws[design]
        source = profiles[int(draw[0] * len(profiles))]
        target = profiles[int(draw[1] * len(profiles))]
        amount = source.sum() * 0.1 * (0.02 * heat**0.25) ** draw[2]
        # Giving back less or more than was taken is how the total changes.
        returned = np.exp((draw[3] - 0.6) * 8 * 0.001 ** draw[4])
        if draw[5] > 0.9:
            _even_out(profiles, draw[6], draw[7] < 0.5)
        elif draw[5] < 0.65:
            taken = -_add_bump(source, -amount, draw[6], draw[7])
            _add_bump(target, taken * returned, draw[8], draw[9])
        else:
            taken = -_resize(source, -amount, draw[6] < 0.5)
            _resize(target, taken * returned, draw[8] < 0.5)


@compiled()
def _even_out(profiles: Floats, strength: float, mirror: bool) -> None:
    """Blend cells with their neighbours or mirror images, which keeps each total.

    Ripples hardly change a verdict, so nothing else would remove them from the result.
    """
    for profile in profiles:
        old = profile.copy()
        for x in range(len(old)):
            other = old[-1 - x] if mirror else (old[x - 1] + old[(x + 1) % len(old)]) / 2
            blended = old[x] + strength / 2 * (other - old[x])
            profile[x] = blended if blended > _SUPPORT_CUTOFF**2 else 0.0


@compiled(error_model="numpy")
def _add_bump(profile: Floats, amount: float, place: float, size: float) -> float:
    """Add about `amount` in a bump 3 to 30% as wide as the profile. Returns what was added."""
    first, last = _support(profile)
    radius = max((last - first) * 0.03 * 10**size, 1.0)
    centre = first - 0.5 + (last - first) * (1.1 * place - 0.05)
    added = 0.0
    for x in _cells_near(centre, radius, len(profile)):
        bump = amount / radius * max(0.0, 1 - abs(x - centre) / radius)
        changed = min(max(profile[x] + bump, 0.0), 1.0)
        added += changed - profile[x]
        profile[x] = changed
    return added


@compiled(error_model="numpy")
def _resize(profile: Floats, amount: float, in_width: bool) -> float:
    """Add about `amount` by stretching the profile's width or height. Returns what was added."""
    before = profile.sum()
    if before <= 0:
        return 0.0
    factor = min(max(1 + amount / before, 0.5), 2.0)
    if not in_width:
        for x in range(len(profile)):
            profile[x] = min(profile[x] * factor, 1.0)
        return profile.sum() - before
    first, last = _support(profile)
    middle = (first + last) / 2
    old = profile.copy()
    for x in _cells_near(middle, (last - first) * max(factor, 1.0) / 2 + 1, len(profile)):
        left = middle + (x - middle) / factor
        right = middle + (x + 1 - middle) / factor
        held = 0.0
        for cell in range(max(int(left), 0), min(int(right) + 1, len(old))):
            held += old[cell] * max(min(right, cell + 1) - max(left, cell), 0.0)
        profile[x] = min(held * factor, 1.0)
    return profile.sum() - before
