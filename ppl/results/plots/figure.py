"""A figure that pyplot does not hold on to. Importing this imports matplotlib."""

import io
from typing import Any

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        """A notebook shows it without `%matplotlib`, and sharply."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=200)
        return image.getvalue(), {"width": round(self.get_figwidth() * 100)}

    def show(self, warn: bool = True) -> None:
        """Open it in a window."""
        from matplotlib import pyplot

        manager: Any = pyplot.figure(figsize=(self.get_figwidth(), self.get_figheight())).canvas.manager
        manager.canvas.figure = self
        self.set_canvas(manager.canvas)
        pyplot.show()
