"""Where an experiment reads, writes and runs."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gpucp

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = "#4477AA", "#EE6677", "#228833", "#CCBB44", "#AA3377"


@dataclass(frozen=True)
class Setting:
    folder: Path
    out: Path
    quick: bool
    threads: int
    device: str
    methods: tuple[str, ...]  # In the place of the paper's, in the experiments on many starts.

    def tensor(self, name: str) -> gpucp.SparseTensor | None:
        if path := min(self.folder.glob(f"{name}.*"), default=None):
            return gpucp.read_tensor(path)
        print(f"Left out, since there is no {name} in {self.folder}.")
        return None

    def fit(self, X: Any, rank: int, method: Any, **options: Any) -> gpucp.Result:
        return gpucp.decompose(X, rank, method=method, threads=self.threads, device=self.device, **options)

    def figure(self, panels: int) -> tuple["Figure", Any]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(5.4 * panels, 3.6), layout="constrained")
        return figure, figure.subplots(1, panels, squeeze=False)[0]

    def save(self, figure: "Figure", name: str) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=80)
