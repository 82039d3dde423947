"""What both front ends give: a model that awaits its data."""

import html
from collections.abc import Mapping
from typing import Any

from ppl.frontend.forgotten import forgotten
from ppl.graph.builder import Builder, Options, build
from ppl.graph.model import Graph


class Model:
    """A model, from `ppl.load`, `ppl.parse` or `@ppl.model`."""

    name: str
    source: str
    _to_observe = "make {name} an argument of the function, and call ppl.observe({name}, ...)"

    def _record(self, builder: Builder, data: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def _bind(self, data: Mapping[str, Any], options: Options | None) -> Graph:
        options = options or Options()
        graph = build(lambda builder: self._record(builder, data), options)
        if not options.simulating:
            graph.warnings += forgotten(graph, data, options, self._to_observe)
        return graph

    def __repr__(self) -> str:
        return f"<ppl model {self.name}>"

    def _repr_html_(self) -> str:
        return f'<pre style="font-family:monospace">{html.escape(self.source or repr(self))}</pre>'


def bind(model: Model, data: Mapping[str, Any], options: Options | None = None) -> Graph:
    return model._bind(data, options)
