"""A comparison as one picture and one self-contained HTML page."""

import base64
import html
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reserve_opt.files import write_text
from reserve_opt.plots.style import label, line_styles, panels, plain, save
from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.records import Comparison, Row, versions
from reserve_opt.results.tables import cell_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.7em; border-bottom: 1px solid #ccc; text-align: right; }
th:first-child, td:first-child { text-align: left; }
tr.failed { background: #fde3d5; }
img { max-width: 100%; }
"""


def write_report(directory: Path, comparison: Comparison, study: Mapping[str, Any]) -> None:
    picture = directory / "curves.png"
    labels = KINDS.find_or_plain(study["problem"]["kind"]).LABELS
    save(_curves_figure(comparison, labels), picture, comparison.name)
    image = base64.b64encode(picture.read_bytes()).decode()
    title = html.escape(f"{comparison.name}: comparison of algorithms")
    better = "higher" if comparison.higher_is_better else "lower"
    problem = {name: table for name, table in study.items() if name != "algorithm"}
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style></head>
<body><h1>{title}</h1>
<h2>Summary</h2>
<p>Medians over the seeds, with the quartiles of {comparison.indicator}; {better} is better.</p>
{_table(comparison.summary)}
<h2>Best so far</h2>
<img alt="Best so far against evaluations and time" src="data:image/png;base64,{image}">
<h2>Paired tests</h2>{_table(comparison.tests)}
<h2>Method</h2><ul>{"".join(f"<li>{html.escape(note)}</li>" for note in comparison.notes)}</ul>
<h2>Runs</h2>{_table(comparison.runs)}
<h2>Study</h2><pre>{html.escape(tomli_w.dumps(problem))}</pre>
<p>The {comparison.backend} back end, with {html.escape(software)}</p>
</body></html>
"""
    write_text(directory / "report.html", page)


def _table(rows: Sequence[Row]) -> str:
    if not rows:
        return "<p>There are none.</p>"
    headings = (html.escape(key.replace("_", " ")) for key in rows[0])  # So that they can wrap.
    lines = ["<tr>" + "".join(f"<th>{heading}</th>" for heading in headings) + "</tr>"]
    for row in rows:
        failed = ' class="failed"' if row.get("failed") or row.get("error") else ""
        cells = "".join(f"<td>{html.escape(cell_text(*cell))}</td>" for cell in row.items())
        lines.append(f"<tr{failed}>{cells}</tr>")
    return "<table>" + "\n".join(lines) + "</table>"


def _curves_figure(comparison: Comparison, labels: Mapping[str, str]) -> Figure:
    figure, axes = panels(2, "median and quartiles over the seeds", (5.8, 4.6))
    names = [row["algorithm"] for row in comparison.summary]
    way = "maximize" if comparison.higher_is_better else "minimize"
    reached = any(math.isfinite(row["median"]) for row in comparison.curves)
    for ax, axis in zip(axes, ("evaluations", "seconds"), strict=True):
        for name, style in zip(names, line_styles(), strict=False):
            rows = [r for r in comparison.curves if (r["algorithm"], r["axis"]) == (name, axis)]
            at, low, median, high = (
                np.array([row[key] for row in rows])
                for key in ("at", "lower_quartile", "median", "upper_quartile")
            )
            ax.step(at, median, where="post", label=plain(name), **style)
            ax.fill_between(
                at, low, high, step="post", color=style["color"], alpha=0.15, linewidth=0
            )
        ax.set(
            xscale="log" if reached else "linear",
            xlabel=axis,
            ylabel=label(labels, comparison.indicator.removeprefix("best_"), way),
        )
        ax.grid(alpha=0.25)
        _zoom_on_the_end(ax, comparison)
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(len(names), 5),
        frameon=False,
    )
    return figure


def _zoom_on_the_end(ax: Axes, comparison: Comparison) -> None:
    """A few poor first designs would otherwise squeeze all the final values into one line."""
    keys = ("lower_quartile", "upper_quartile")
    ends = [
        v
        for row, key in itertools.product(comparison.summary, keys)
        if math.isfinite(v := row[key])
    ]
    if ends and (span := max(max(ends) - min(ends), 0.02 * abs(max(ends)))):
        below, above = (2, 0.15) if comparison.higher_is_better else (0.15, 2)
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, min(ends) - below * span), min(high, max(ends) + above * span))
