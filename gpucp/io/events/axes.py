"""From the keys of the cells to each mode's labels and indices."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from gpucp.base.labels import label_key
from gpucp.base.periods import Periods
from gpucp.io.events.bins import Keys
from gpucp.io.events.cells import packed, ranked
from gpucp.io.events.keys import LONGEST_MODE, MISSING, Encoder, too_many_labels
from gpucp.io.events.plain_labels import loose_key

UNSEEN = -1


@dataclass(frozen=True)
class Axis:
    labels: Sequence[Any]
    indices: Keys  # One for each cell.
    unseen: Counter[Any] = field(default_factory=Counter)  # The rows of each label that isn't on the axis.


def own_axis(name: str, encoders: Sequence[Encoder], keys: Sequence[Keys]) -> Axis:
    return _fused(name, [_part(name, encoder.axis, key) for encoder, key in zip(encoders, keys, strict=True)])


def spelled_like(axis: Axis, known: Sequence[Any]) -> Axis:
    """With the known spelling for each label that has another, such as True for 'T'."""
    if isinstance(known, range | Periods) or isinstance(axis.labels, Periods):
        return axis
    find = _finder(known)
    found = ((label, label if (at := find(label)) == UNSEEN else known[at]) for label in axis.labels)
    return replace(axis, labels=[own if own is old or label_key(own) == label_key(old) else old for own, old in found])


class KnownAxis:
    """Labels that exist already. They are gone through once, however many batches are placed on them."""

    def __init__(self, name: str, encoders: Sequence[Encoder], known: Sequence[Any]) -> None:
        self._name, self.encoders, self._known, self._find = name, encoders, known, _finder(known)
        self._labellers = []
        for at, encoder in enumerate(encoders):
            examples = known[:1] if isinstance(known, range | Periods) else known
            if len(encoders) > 1:
                examples = [label[at] for label in examples if isinstance(label, tuple) and len(label) == len(encoders)]
            self._labellers.append(_unsorted(encoder, list({type(label): label for label in examples}.values())))

    def locate(self, keys: Sequence[Keys], rows: Keys) -> Axis:
        """The index of a cell that has another label is UNSEEN."""
        parts = [_part(self._name, labeller, key) for labeller, key in zip(self._labellers, keys, strict=True)]
        found = _fused(self._name, parts)
        places = np.array(list(map(self._find, found.labels)), np.int64)
        totals = np.bincount(found.indices, rows, len(places))
        unseen = Counter[Any]()
        for at in np.flatnonzero(places == UNSEEN).tolist():
            unseen[found.labels[at]] += int(totals[at])
        return Axis(self._known, places[found.indices], unseen)


def _unsorted(encoder: Encoder, examples: Sequence[Any]) -> Callable[[Keys], tuple[list[Any], Keys]]:
    return lambda keys: (encoder.labels_like(keys, examples), np.arange(len(keys)))


def _part(name: str, labelled: Callable[[Keys], tuple[Sequence[Any], Keys]], keys: Keys) -> Axis:
    distinct, ranks = ranked(keys)
    if len(distinct) > LONGEST_MODE:
        raise too_many_labels(name)
    present = distinct[distinct != MISSING]
    labels, places = labelled(present)
    if len(present) < len(distinct):
        places = np.append(places, len(labels))
        labels = replace(labels, missing=True) if isinstance(labels, Periods) else [*labels, None]
    return Axis(labels, places.astype(np.int32)[ranks])


def _fused(name: str, parts: Sequence[Axis]) -> Axis:
    """The combinations that occur, as tuples."""
    if len(parts) == 1:
        return parts[0]
    distinct, ranks = ranked(packed([part.indices for part in parts])[0])
    if len(distinct) > LONGEST_MODE:
        raise too_many_labels(name)
    examples = np.empty(len(distinct), np.int64)
    examples[ranks] = np.arange(len(ranks))
    columns = [[part.labels[at] for at in part.indices[examples].tolist()] for part in parts]
    return Axis(list(zip(*columns, strict=True)), ranks)


def _finder(known: Sequence[Any]) -> Callable[[Any], int]:
    if isinstance(known, range):  # It may be too long to list.
        return lambda label: (
            known.index(int(label))
            if isinstance(label, int | float) and label % 1 == 0 and int(label) in known
            else UNSEEN
        )
    if isinstance(known, Periods):
        return lambda label: UNSEEN if (at := known.find(label)) is None else at
    places = {label: at for at, label in reversed(list(enumerate(known)))}

    @cache
    def loose_places() -> dict[Any, int]:
        return {loose_key(label): at for label, at in places.items()}

    def find(label: Any) -> int:
        """Labels that were put on a tensor by hand may mix numbers and text."""
        at = places.get(label, places.get(str(label)))
        return loose_places().get(loose_key(label), UNSEEN) if at is None else at

    return find
