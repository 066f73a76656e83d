"""Where a stimulus was drawn, as sessions store it."""

from rigtool.core.grid import Grid
from rigtool.settings.base import Settings


class Geometry(Settings):
    """A stimulus' grid as it was drawn, after rounding to pixels.

    Attributes:
        size_deg: (width, height) before rotation; None if unknown, as for an import.
        centre_deg: (right, up) from the screen's centre.
        rotation_deg: anticlockwise, about the grid's centre.
    """

    rows: int
    cols: int
    size_deg: tuple[float, float] | None = None
    centre_deg: tuple[float, float] = (0.0, 0.0)
    rotation_deg: float = 0.0

    @property
    def grid(self) -> Grid:
        """The same geometry as a `Grid`: in degrees, or in checks if the size is unknown."""
        if self.size_deg is None:
            return Grid.in_checks(self.rows, self.cols)
        check = (self.size_deg[0] / self.cols, self.size_deg[1] / self.rows)
        return Grid(self.rows, self.cols, check, self.centre_deg, self.rotation_deg)
