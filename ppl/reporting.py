"""One page that holds a whole analysis: no script, and nothing fetched from elsewhere."""

from __future__ import annotations

import base64
import html
import io
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import ppl
from ppl.data.text import printable
from ppl.errors import Error
from ppl.inference.explaining.explain import explain
from ppl.inference.prediction.predict import predict
from ppl.inference.prediction.rebinding import program_behind
from ppl.results.files import write_text
from ppl.results.html import escape, estimates_html, warnings_html
from ppl.results.plots.elements import choose, default_names, is_discrete
from ppl.results.plots.predictive import predicted_names
from ppl.results.plots.style import require_matplotlib
from ppl.results.posterior import Posterior

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; font-size: 1.25rem; break-after: avoid }
nav a { margin-right: .8em; color: #0072B2 }
pre { background: #f6f7f8; padding: .8em; font-size: .82rem; white-space: pre-wrap }
table { font-size: .82rem; white-space: nowrap }
thead { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f6f7f8 }
figure { margin: 1.8rem 0; break-inside: avoid }
img { max-width: 100%; height: auto }
figcaption, footer { color: #555; font-size: .88rem }
footer { margin-top: 3rem }
@media print { nav { display: none } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_PLOTS = 4  # of one kind
_LONG_VECTOR = 30
_PIXELS_PER_INCH = 115

Plot = tuple[str, Callable[[], Any]]


def _image(figure: Any, caption: str) -> str:
    """As SVG whose text the browser sets, so that labels in any script show."""
    import matplotlib

    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ppl"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(text, format="svg", dpi=160, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    source = "data:image/svg+xml;base64," + base64.b64encode(text.getvalue().encode()).decode()
    width, title = round(figure.get_figwidth() * _PIXELS_PER_INCH), html.escape(printable(caption.partition(". ")[0]))
    return f'<img src="{source}" width="{width}" alt="{title}">'


def _figures(plots: Iterator[Plot]) -> str:
    parts = []
    for caption, draw in plots:
        try:
            image = _image(draw(), caption)
        except Error as error:
            image = f"<p>Not drawn: {escape(error.message)}.</p>"
        parts.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    return "\n".join(parts)


def _estimate_plots(post: Posterior) -> Iterator[Plot]:
    names = default_names(post)
    shapes = {name: post._variables[name].shape for name in names}
    varying = any(post[name].dtype.kind == "f" and np.isnan(post[name]).any() for name in names)
    counts = [name for name in names if not shapes[name] and is_discrete(post[name])]
    if hasattr(post, "model_probabilities") or (varying and counts):
        yield "Model probabilities.", post.plot.models
    if not names:
        return
    scalars = [name for name in names if not shapes[name]][:12]
    yield "Marginal distributions. The central 90% is darker.", partial(post.plot.density, *scalars)
    for name in [name for name in names if shapes[name]][:_MOST_PLOTS]:
        labelled = post._variables[name].dims[0] in post._labels
        if math.prod(shapes[name]) <= (100 if labelled else _LONG_VECTOR):
            yield f"Intervals of {name}.", partial(post.plot.forest, name)
        elif math.prod(shapes[name][1:]) <= _MOST_PLOTS:
            yield f"Intervals of {name}, along its first axis.", partial(post.plot.series, name)
    for name in list(getattr(post, "filtered", ()))[:_MOST_PLOTS]:
        yield f"Filtered {name}. Each time uses the data up to then.", partial(post.plot.filtered, name)


def _sampling_plots(post: Posterior) -> Iterator[Plot]:
    if not default_names(post):
        return
    if post.method not in ("is", "rejection", "smc", "simulate", "predict"):
        yield "Traces. Chains that have mixed overlap, and show no drift.", post.plot.trace
        yield "Autocorrelation. The sooner it falls to zero, the more each draw is worth.", post.plot.autocorrelation
    if len(choose(post, (), 2, 2)) > 1:
        yield "Pairs. Divergent draws, if there are any, are marked.", post.plot.pairs


def _checks(post: Posterior) -> str:
    if not predicted_names(post) and not (post._inputs and post._inputs.observed):
        return ""
    try:
        replicates = post if predicted_names(post) else predict(_fewer_draws(post), seed=0)
    except Error as error:
        return f"<p>The data could not be replicated: {escape(error.message)}.</p>"
    caption = "{}, observed and replicated. If the model fits, the data look like one of the replicates."
    names = predicted_names(replicates)[:_MOST_PLOTS]
    return _figures((caption.format(name), partial(replicates.plot.predictive, name)) for name in names)


def _fewer_draws(post: Posterior) -> Posterior:
    """A thousand replicates are plenty, and of large data, fifty must do."""
    assert post._inputs is not None
    size = sum(post._inputs.data[name].size for name in post._inputs.observed)
    chains, draws = post._shape
    step = math.ceil(chains * draws / min(max(10**7 // max(size, 1), 50), 1000))
    variables = {
        name: replace(v, compute=lambda v=v: v.draws[:, ::step])  # type: ignore[misc]
        for name, v in post._variables.items()
    }
    fewer = Posterior(variables, (chains, math.ceil(draws / step)), post.method, post._labels)
    fewer._inputs = post._inputs
    fewer._origin = post._origin and (post._origin[0], post._origin[1][:, ::step])
    return fewer


def _data(post: Posterior) -> str:
    if post._inputs is None:
        return ""
    lines = []
    for name, values in post._inputs.data.items():
        known = values[~np.isnan(values)]
        if name in post._inputs.labelled:
            extent = f"{len(post._labels[post._inputs.labelled[name]]):,} labels"
        else:
            extent = f"{known.min():g}" + f" to {known.max():g}" * (known.size > 1) if known.size else "none given"
        missing = f"; {values.size - known.size:,} missing" * (0 < known.size < values.size)
        lines.append(f"{name}{list(values.shape) or ''}: {extent}{missing}")
    lines += [f"{name}: held at {np.array2string(value, threshold=10)}" for name, value in post._inputs.given.items()]
    return _block("\n".join(lines))


def _block(text: str) -> str:
    return f"<pre>{escape(text.expandtabs(4).strip())}</pre>" if text.strip() else ""


def _conditionals(post: Posterior) -> str:
    if post.method in ("simulate", "predict") or post._inputs is None:
        return ""
    try:
        return _block(explain(program_behind(post), "text"))
    except Error as error:
        return f"<p>They could not be derived: {escape(error.message)}.</p>"


def page(post: Posterior) -> str:
    name = post._inputs.name.strip("<>") if post._inputs else "models"  # text without a file is "<model>"
    sections = {
        "Warnings": warnings_html(post) or "<p>None.</p>",
        "Model": _block(post._inputs.source if post._inputs else ""),
        "Data": _data(post),
        "Estimates": estimates_html(post, 200, 25) + _figures(_estimate_plots(post)),
        "Predictive checks": _checks(post),
        "Sampling": _block("\n".join(post.plan)) + _figures(_sampling_plots(post)),
        "Derived conditionals": _conditionals(post),
    }
    shown = [(title.lower().replace(" ", "-"), title, body) for title, body in sections.items() if body]
    links = " ".join(f'<a href="#{key}">{title}</a>' for key, title, _ in shown)
    bodies = "\n".join(f'<section id="{key}"><h2>{title}</h2>\n{body}</section>' for key, title, body in shown)
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(printable(name))}</title><style>{_STYLE}</style></head>
<body><h1>{escape(name)}</h1><p>{escape(post._heading())}</p><nav>{links}</nav>
{bodies}
<footer>Written by ppl {ppl.__version__}.</footer></body></html>
"""


def report(post: Posterior, path: str | os.PathLike[str]) -> None:
    """Write one HTML file with the model, its derived conditionals, the table, the warnings and the plots."""
    if not isinstance(post, Posterior):
        raise Error(f"report takes a result of infer, but got {type(post).__name__}")
    if not isinstance(path, str | os.PathLike):
        raise Error(f"report takes the path of the file to write, but got {type(path).__name__}")
    require_matplotlib()
    write_text(path, [page(post)])
