"""What our Matplotlib figures share. It is imported only for a plot, since Matplotlib is slow to load."""

import io

from matplotlib.figure import Figure

BLUE, PALE_BLUE, ORANGE, PALE_ORANGE = "#2f6db5", "#cfe0f5", "#c8601a", "#f8dcc4"
GREY, RULE = "#5c6673", "#c9ced6"


class LoneFigure(Figure):
    """It is kept out of pyplot, which would hold it for ever, look for a display, and show it twice in a notebook."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()
