"""What both reproductions share: their command line, their figures' style, and their claims."""

import argparse
import csv
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import numba
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table
from rich.text import Text

import reserve_opt as ro

# Okabe and Ito's palette for colour-blind readers. Lines differ in their dashes too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)))
MARKERS = "os^Dv<>"


class Claim(NamedTuple):
    """A paper's claim, where it is made, and the numbers that decide whether it `holds`."""

    where: str
    claim: str
    computed: str
    holds: bool


@dataclass(frozen=True)
class Run:
    quick: bool
    folder: Path

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=140)
        plt.close(figure)


Part: TypeAlias = Callable[[Run], Iterable[Claim]]


def style(number: int, marked: bool = False) -> dict[str, Any]:
    """Return Matplotlib's options for the line of the series with this number."""
    marker = {"marker": MARKERS[number], "markersize": 4} if marked else {}
    return {"color": COLOURS[number], "linestyle": DASHES[number], **marker}


def reproduce(paper: str, about: str, parts: Sequence[Part]) -> None:
    """Let each part draw its figures and judge its claims. Then print, save and log them."""
    options = _options(about)
    run = Run(options.quick, options.out or Path("results", paper + "-quick" * options.quick))
    run.folder.mkdir(parents=True, exist_ok=True)
    started = time.perf_counter()
    claims = []
    lines = []
    with ProcessPoolExecutor(min(len(parts), numba.get_num_threads())) as pool:
        outcomes = pool.map(partial(_run_part, run), parts)
        for part, (part_claims, messages) in zip(parts, outcomes, strict=True):
            claims += part_claims
            lines += [f"{part.__doc__}: {message}\n" for message in messages]
            report = [f"{time.perf_counter() - started:4.0f} s  {part.__doc__}", *messages]
            Console(stderr=True).print(Text("\nWarning: ".join(report)))
    seconds = time.perf_counter() - started
    held = sum(bool(claim.holds) for claim in claims)
    rows = [claim._asdict() | {"holds": "yes" if claim.holds else "NO"} for claim in claims]
    _write(run.folder / "claims.csv", rows)
    (run.folder / "warnings.txt").write_text("".join(lines), encoding="utf-8")
    _show(rows)
    print(f"{held} of {len(rows)} claims hold. The figures, after {seconds:.0f} s: {run.folder}")
    if run.quick:
        print("A quick run uses fewer and coarser cases. Quote a full one.")
    if not options.no_tracking:
        ro.log_report(
            run.folder,
            name=paper + " (quick)" * run.quick,
            experiment="reproductions",
            table=rows,
            parameters={"quick": run.quick},
            metrics={"claims": len(rows), "claims_that_hold": held, "seconds": seconds},
        )


def _run_part(run: Run, part: Part) -> tuple[list[Claim], list[str]]:
    """Return a part's claims and warnings. A quick run does not warn that it is inexact."""
    plt.switch_backend("agg")
    plt.rcParams["figure.constrained_layout.use"] = True
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore" if run.quick else "default", ro.AccuracyWarning)
        return list(part(run)), [str(warning.message) for warning in caught]


def _options(about: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--quick", action="store_true", help="use fewer and coarser cases")
    parser.add_argument("--out", type=Path, help="the folder for figures (default: in results/)")
    parser.add_argument("--no-tracking", action="store_true", help="log nothing to MLflow")
    return parser.parse_args()


def _write(path: Path, rows: Sequence[dict[str, str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, Claim._fields)
        writer.writeheader()
        writer.writerows(rows)


def _show(rows: Sequence[dict[str, str]]) -> None:
    table = Table(*Claim._fields, show_lines=True)
    for row in rows:
        table.add_row(*map(Text, row.values()))
    Console().print(table)
