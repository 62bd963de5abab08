"""What the commands print."""

import json
import math
from dataclasses import asdict
from typing import Any

from gpucp import Result
from gpucp.base import InputError, printable
from gpucp.base.errors import ProcessError
from gpucp.cli.streams import OutputLost, tell

INTERRUPTED = 130
REPORTED = InputError, MemoryError, ProcessError, KeyboardInterrupt  # In one line, with no traceback.


def failure(error: BaseException) -> tuple[int, str]:
    """The exit status and the message."""
    if isinstance(error, InputError):
        return 2, str(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted."
    return 1, f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)


def complain(message: str) -> None:
    tell(f"gpucp: {printable(message)}")


def print_json(facts: dict[str, Any]) -> None:
    print(json.dumps(_without_infinities(facts), indent=2, allow_nan=False))


def print_result(text: str, facts: dict[str, Any] | None) -> None:
    """Of long work: the facts as JSON if there are any, else the text. That goes to stderr if stdout is full."""
    try:
        if facts is None:
            print(text)
        else:
            print_json(facts)
    except OutputLost:
        tell(text)
        raise


def _without_infinities(value: Any) -> Any:
    """JSON has no infinity; an objective that passed through one shows as null."""
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_without_infinities, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def result_facts(result: Result) -> dict[str, Any]:
    plain = (
        "method",
        "loss",
        "device",
        "seed",
        "objective",
        "estimated",
        "restarts",
        "fit",
        "iterations",
        "seconds",
        "stop_reason",
        "converged",
        "degenerate",
        "ridge",
    )
    return {
        **{name: getattr(result, name) for name in plain},
        "shape": result.model.shape,
        "rank": result.model.rank,
        "weights": result.model.weights.tolist(),
        "starts": list(map(asdict, result.starts)),
        "history": list(map(asdict, result.history)),
    }


def exit_status(result: Result) -> int:
    return INTERRUPTED if result.stop_reason == "interrupted" else 0
