"""A model as one CSV table, for spreadsheets and data frames."""

import codecs
import csv
import re
from typing import Any

from gpucp.io.paths import PathLike, writing
from gpucp.model import CPModel

# Where a spreadsheet could start a cell that is a formula. One that parts cells at semicolons or tabs pays no heed to
# our quotes, so a cell can also start after those, and after a line break.
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "\x00\xa0]*[-+=@－＋＝＠])|^(?=['\x00-\x1f]|\s+[-+=@])""")


def write_factor_table(model: CPModel, path: PathLike) -> None:
    with writing(path) as file:
        # Without the byte-order mark, Excel reads UTF-8 as a local code page.
        table = csv.writer(codecs.getwriter("utf-8-sig")(file, "backslashreplace"))
        table.writerow(["mode", "index", "label", *(f"component{r}" for r in range(model.rank))])
        table.writerow(["weight", None, None, *model.weights.tolist()])
        for name, labels, factor in zip(map(_cell, model.mode_names), model.labels, model.factors, strict=True):
            table.writerows([name, index, _cell(labels[index]), *row.tolist()] for index, row in enumerate(factor))


def _cell(label: Any) -> Any:
    """Numbers stay numbers. An apostrophe keeps text from being taken for a formula."""
    if label is None or isinstance(label, int | float):
        return label
    return _FORMULA_START.sub("'", _text(label))


def _text(label: Any) -> str:
    return f"({', '.join(map(_text, label))})" if isinstance(label, tuple) else str(label)
