"""What `choose_rank` gives back, and how it reads."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, cast

from gpucp.analysis import printing
from gpucp.analysis.ranks.rules import Row, consistency_text
from gpucp.base import hooks
from gpucp.io.messages import counted

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class RankChoice:
    """The recommended rank, why, and the figures behind it."""

    best: int
    recommendation: str
    seed: int
    _rows: tuple[Row, ...]
    _method: str
    _loss: str
    _starts: int
    _estimated: bool
    _events: int | None  # Held out and scored.
    _unseen: int | None  # Held out, but in a slice with nothing left to fit.
    _missing: int = 0

    @property
    def table(self) -> "pl.DataFrame":
        """A row for each rank. `held_out` and `held_out_error` are null where no events were held out.

        For least squares it also has `core_consistency`: null for a matrix, and where it would cost too much.
        """
        import polars as pl  # It is slow to import.

        records = self._records()
        nullable: dict[str, Any] = {
            name: pl.Float64 for name in ("held_out", "held_out_error", "core_consistency") if name in records[0]
        }
        return pl.DataFrame(records, schema_overrides=nullable)

    def _records(self) -> list[dict[str, Any]]:
        dropped = () if self._loss == "gaussian" else ("core_consistency",)
        return [{name: value for name, value in asdict(row).items() if name not in dropped} for row in self._rows]

    @property
    def _has_consistency(self) -> bool:
        return any(row.core_consistency is not None for row in self._rows)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the held-out likelihood or core consistency, the objective and the stability."""
        return cast("Figure", hooks.plot_ranks(self._rows, self.best, self._loss))

    def __repr__(self) -> str:
        opening = "\n".join(map(printing.paragraph, self._opening()))
        return f"{opening}\n\n{printing.text_table(*self._cells())}\n\n{printing.paragraph(self.recommendation)}"

    def _repr_html_(self) -> str:
        opening = map(printing.html_paragraph, self._opening())
        advice = printing.html_paragraph(self.recommendation, strong=True)
        return printing.html_block([*opening, printing.html_table(*self._cells()), advice])

    def _opening(self) -> list[str]:
        lines = [f"Fitted by {self._method}, {self._loss} loss, {self._starts} random starts a rank, seed {self.seed}."]
        if self._missing:
            filled = " For core consistency the model fills them in, which flatters it." * self._has_consistency
            lines.append(f"Missing, and left out: {counted(self._missing, 'cell')}.{filled}")
        if self._estimated:
            lines.append("Objectives are estimated from samples.")
        if self._events:
            lines.append(f"Held out: log-likelihood per event above rank 1, on {self._events:,} events not fitted.")
        if self._unseen:
            lines.append(f"Left out of that: {self._unseen:,} more, with a label that no fitted event has.")
        return lines

    def _cells(self) -> tuple[list[str], printing.Rows]:
        header = [
            "rank",
            "objective",
            *(["held out", "std. error"] if self._events else []),
            *["core consistency"] * self._has_consistency,
            "stability",
            "seconds",
            "",
        ]
        return header, [self._line(row) for row in self._rows]

    def _line(self, row: Row) -> list[str]:
        whole = all(1e3 <= abs(other.objective) < 1e15 for other in self._rows)
        objective = f"{row.objective:{',.0f' if whole else '#.5g'}}"
        held = [f"{row.held_out:.4f}", f"{row.held_out_error:.4f}"] if self._events else []
        arrow = "<- best" * (row.rank == self.best)
        consistency = [consistency_text(row.core_consistency)] * self._has_consistency
        return [str(row.rank), objective, *held, *consistency, f"{row.stability:.2f}", f"{row.seconds:.1f}", arrow]
