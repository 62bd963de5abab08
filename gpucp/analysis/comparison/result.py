"""What `compare` gives back, and how it reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

from gpucp.analysis import printing
from gpucp.analysis.comparison.components import Summary
from gpucp.base.labels import label_text
from gpucp.model.description import entry_text, weight_text

_HEADER = ("A", "B", "score", "size in A", "size in B", "cosine with B", "cosine with A")

Modes = list[tuple[str, list[tuple[str, str]]]]  # Each mode's name, and its top labels with their entries.


class Match(NamedTuple):
    """A component of each model, and the cosine between the two."""

    a: int
    b: int
    score: float


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison:
    """Components are numbered from 0, as `describe` numbers them. One of weight zero is in none of the lists."""

    score: float  # The factor match score of the aligned models.
    matches: tuple[Match, ...]
    cosines_a: tuple[float, ...]  # Between each component of A and the whole of B.
    cosines_b: tuple[float, ...]
    notes: tuple[str, ...]
    _threshold: float
    _summaries: tuple[Summary, Summary]

    @property
    def unmatched_a(self) -> tuple[int, ...]:
        """A's components without a partner."""
        return self._unmatched(0)

    @property
    def unmatched_b(self) -> tuple[int, ...]:
        """B's components without a partner."""
        return self._unmatched(1)

    @property
    def only_a(self) -> tuple[int, ...]:
        """Those of `unmatched_a` of which B has no trace."""
        return tuple(r for r in self.unmatched_a if abs(self.cosines_a[r]) <= self._threshold)

    @property
    def only_b(self) -> tuple[int, ...]:
        """Those of `unmatched_b` of which A has no trace."""
        return tuple(r for r in self.unmatched_b if abs(self.cosines_b[r]) <= self._threshold)

    def _unmatched(self, side: int) -> tuple[int, ...]:
        taken = {match[side] for match in self.matches}
        return tuple(r for r, weight in enumerate(self._summaries[side].weights) if weight and r not in taken)

    def __repr__(self) -> str:
        parts = ["\n".join(map(printing.paragraph, _opening(self)))]
        if self.matches:
            parts.append(f"Matched components\n{printing.text_table(_HEADER, _match_rows(self))}")
        for heading, components in _sections(self):
            lines = [heading]
            for title, modes in components:
                lines += [f"  {title}", *_mode_lines(modes)]
            parts.append("\n".join(lines))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        parts = list(map(printing.html_paragraph, _opening(self)))
        if self.matches:
            parts.append(printing.html_paragraph("Matched components", strong=True))
            parts.append(printing.html_table(_HEADER, _match_rows(self)))
        for heading, components in _sections(self):
            parts.append(printing.html_paragraph(heading, strong=True))
            parts += [printing.html_paragraph(title) + _mode_list(modes) for title, modes in components]
        return printing.html_block(parts)


def _opening(found: Comparison) -> list[str]:
    ranks = [len(summary.weights) for summary in found._summaries]
    lines = [
        f"A has rank {ranks[0]} and B rank {ranks[1]}: {len(found.matches)} matched, {len(found.only_a)} only in A, "
        f"{len(found.only_b)} only in B. Factor match score {found.score:.3f}.",
        *found.notes,
    ]
    for name, summary in zip("AB", found._summaries, strict=True):
        if unused := [str(r) for r, weight in enumerate(summary.weights) if not weight]:
            lines.append(f"Unused in {name} (weight 0): component{'s' * (len(unused) > 1)} {', '.join(unused)}.")
    return lines


def _match_rows(found: Comparison) -> list[list[str]]:
    own, other = found._summaries
    return [
        [str(r), str(s), f"{score:.3f}", _size(own, r), _size(other, s)]
        + [f"{cosine:#.2g}" for cosine in (found.cosines_a[r], found.cosines_b[s])]
        for r, s, score in found.matches
    ]


def _size(summary: Summary, component: int) -> str:
    return weight_text(summary.weights[component], sum(summary.weights), summary.counts)


def _sections(found: Comparison) -> Iterator[tuple[str, list[tuple[str, Modes]]]]:
    sides = (
        ("A", "B", found._summaries[0], found.cosines_a, found.only_a, found.unmatched_a),
        ("B", "A", found._summaries[1], found.cosines_b, found.only_b, found.unmatched_b),
    )
    for own, other, summary, cosines, only, unmatched in sides:
        groups = {
            f"Only in {own} (cosine with {other} at most {found._threshold:g})": only,
            f"In {own} without a partner, but overlapping {other}": [r for r in unmatched if r not in only],
        }
        for heading, members in groups.items():
            if members:
                yield heading, [(_title(summary, r, other, cosines[r]), _modes(summary, r)) for r in members]


def _title(summary: Summary, component: int, other: str, cosine: float) -> str:
    verdict = f"outside {other}'s span of time" if summary.outside[component] else f"cosine with {other} {cosine:.2g}"
    return f"Component {component}: {_size(summary, component)}, {verdict}"


def _modes(summary: Summary, component: int) -> Modes:
    return [
        (printing.short(name), [(printing.short(label_text(label)), entry_text(x, summary.counts)) for label, x in top])
        for name, top in zip(summary.mode_names, summary.top[component], strict=True)
    ]


def _mode_lines(modes: Modes) -> Iterator[str]:
    width = max(len(name) for name, _ in modes)
    for name, entries in modes:
        first, *rest = _filled([f"{label} ({entry})" for label, entry in entries], printing.WIDTH - width - 6)
        yield f"    {name:<{width}}  {first}"
        yield from (" " * (width + 6) + line for line in rest)


def _filled(items: Sequence[str], width: int) -> list[str]:
    """Lines that break between labels, never inside one."""
    lines = [items[0]]
    for item in items[1:]:
        if len(lines[-1]) + len(item) + 3 <= width:
            lines[-1] += f", {item}"
        else:
            lines[-1:] = [f"{lines[-1]},", item]
    return lines


def _mode_list(modes: Modes) -> str:
    """`bdi` keeps a right-to-left label from pulling its neighbours along."""
    items = []
    for name, entries in modes:
        labels = ", ".join(f"<bdi>{escape(label)}</bdi> ({entry})" for label, entry in entries)
        items.append(f"<li><bdi><em>{escape(name)}</em></bdi>: {labels}</li>")
    return f"<ul>{''.join(items)}</ul>"
