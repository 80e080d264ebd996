"""Writes the pictures of a comparison, and report.html, which embeds them with its tables."""

import base64
import html
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from reserve_opt.files import write_text
from reserve_opt.plots.style import save
from reserve_opt.results.comparisons import Comparison, indicator_name, problem_folders
from reserve_opt.results.records import Row, versions
from reserve_opt.results.tables import html_table

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 0.7em; border-bottom: 1px solid #ccc; text-align: right; }
th:first-child, td:first-child { text-align: left; }
tr.failed { background: #fde3d5; }
img { display: block; max-width: 100%; margin: 1em 0; }
summary { cursor: pointer; margin: 0.5em 0; }
"""


def write_report(
    directory: Path, comparison: Comparison, studies: Sequence[Mapping[str, Any]]
) -> None:
    """`studies` has the resolved study of each problem."""
    for name, figure in comparison.figures().items():
        save(figure, directory / f"{name}.png", "")
    parts = [f"<p><strong>{html.escape(comparison.verdict)}</strong></p>"]
    parts += (f"<p>{html.escape(note)}</p>" for note in comparison.leading_notes)
    if comparison.friedman:
        parts += [
            "<h2>Over all problems</h2>",
            html_table(comparison.ranks),
            _image(directory / "ranks.png", "Mean ranks"),
        ]
    for about, folder, study in zip(
        comparison.problems, problem_folders(len(studies)), studies, strict=True
    ):
        parts += _problem_parts(comparison, about, directory / folder, study)
    notes = "".join(f"<li>{html.escape(note)}</li>" for note in comparison.notes)
    software = ", ".join(f"{name} {version}" for name, version in versions().items())
    title = html.escape(f"{comparison.name}: comparison of algorithms")
    body = "\n".join(parts)
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style></head>
<body><h1>{title}</h1>
{body}
<h2>Method</h2><ul>{notes}</ul>
<p>The {html.escape(comparison.backend)} back end, with {html.escape(software)}</p>
</body></html>
"""
    write_text(directory / "report.html", page)


def _problem_parts(
    comparison: Comparison, about: Row, folder: Path, study: Mapping[str, Any]
) -> Iterator[str]:
    name = about["problem"]
    indicator = html.escape(indicator_name(about["indicator"]))
    better = "higher" if about["higher_is_better"] else "lower"
    yield f"<h2>{html.escape(name)}</h2>"
    yield f"<p>Medians over the seeds, with the quartiles of {indicator}; {better} is better.</p>"
    yield html_table(comparison.shown("summary", name))
    if failures := comparison.failures(name):
        yield f"<h3>Failures</h3>{html_table(failures)}"
    yield f"<h3>Fronts</h3>{_image(folder / 'fronts.png', 'The fronts of all algorithms')}"
    yield f"<h3>Progress</h3>{_image(folder / 'curves.png', 'Progress by evaluations and time')}"
    yield f"<h3>Paired tests</h3>{html_table(comparison.shown('tests', name))}"
    yield _folded("All runs", html_table(comparison.shown("runs", name)))
    settings = tomli_w.dumps({key: table for key, table in study.items() if key != "algorithm"})
    yield _folded("The problem", f"<pre>{html.escape(settings)}</pre>")


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def _image(path: Path, text: str) -> str:
    data = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{text}" src="data:image/png;base64,{data}">'
