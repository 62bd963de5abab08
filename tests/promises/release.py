"""What a release offers and what it stores, read from whichever gpucp is imported.

To record a release, run this file with that release first on the path:

    PYTHONPATH=CHECKOUT python tests/promises/release.py tests/files/released/COMMIT
"""

import argparse
import contextlib
import datetime as dt
import inspect
import json
import pickle
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

import gpucp
import gpucp.cli

COUNTS = np.random.default_rng(0).poisson(1.5, (5, 4, 3))
FIT = {"seed": 0, "tol": 0, "device": "numpy"}
SAMPLES = {"epoch_steps": 3, "check_samples": 50}


def fits():
    """Keywords of `decompose`. The options of a solver are part of its checkpoints."""
    solvers, losses = gpucp.solvers, gpucp.losses
    plain = ("als", "mu", "popt", "pdnr", "pqnr", "qnr", "dgn", "gcp-lbfgs", "ggn", "svdrop", "search", "auto")
    return {name: {"method": name} for name in plain} | {
        "als-nonnegative": {"method": solvers.ALS(ridge=0.5), "nonnegative": True},
        "dgn-paper": {"method": solvers.DGN(rule="paper", ridge=0.1), "starts": 2},
        "ggn-huber": {"method": "ggn", "loss": losses.Huber(0.5)},
        "search-gaussian": {"method": solvers.Search(rounds=1), "loss": "gaussian"},
        "gcp-adam": {"method": solvers.GCPAdam(**SAMPLES)},
        "gcp-adagrad": {"method": solvers.GCPAdagrad(**SAMPLES)},
        "gcp-sgd": {"method": solvers.GCPSGD(**SAMPLES)},
        "mirror": {"method": solvers.Mirror(**SAMPLES), "loss": "beta:0.5"},
        "hybrid": {"method": solvers.Hybrid(first=solvers.GCPAdam(**SAMPLES), first_iter=3)},
    }


def objects():
    """One of each kind that a user can get hold of."""
    days = [dt.datetime(2021, 3, 1 + row % 5, 9) for row in range(60)]
    events = {"day": days, "who": [f"user {row * row % 7}" for row in range(60)], "port": [22, 80, 443] * 20}
    X = gpucp.from_events(pl.DataFrame(events), modes=[gpucp.Mode("day", bin="day"), "who", "port"])
    seen = []
    result = gpucp.decompose(X, 2, method="mu", starts=2, max_iter=3, callback=seen.append, **FIT)
    other = gpucp.decompose(X, 3, method="mu", max_iter=3, **FIT).model
    comparison = gpucp.compare(result.model, other)
    made = {
        "tensor": X,
        "model": result.model,
        "plain model": gpucp.CPModel([2.0], [[[1.0], [2.0]], [[3.0]]]),
        "result": result,
        "record": result.history[-1],
        "start": result.starts[0],
        "mode": gpucp.Mode("day", bin="day"),
        "summary": gpucp.event_summary(X),
        "comparison": comparison,
        "match": comparison.matches[0],
        "choice": gpucp.choose_rank(X, [1, 2], method="mu", starts=2, seed=0, device="numpy"),
        "error": gpucp.InputError("a message"),
        "iteration": seen[-1],
    }
    made |= {name: getattr(gpucp.solvers, name)() for name in gpucp.solvers.__all__}
    made |= {name: getattr(gpucp.losses, name)() for name in gpucp.losses.__all__ if name != "Custom"}
    return made


def plain(value):
    """The data that an object shows, as JSON values."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {str(name): plain(own) for name, own in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(plain, value))
    if type(value).__name__ == "DataFrame":
        return plain(value.to_dicts())
    if not type(value).__module__.startswith("gpucp") or isinstance(value, Exception):
        return value if value is None or isinstance(value, int | float | str) else repr(value)
    return {name: plain(own) for name in members(value) if not callable(own := getattr(value, name))}


def members(value):
    """Of solvers and losses, only the fields and a loss's formulas are public."""
    kind = type(value).__name__
    if is_dataclass(value) and kind in (*gpucp.solvers.__all__, *gpucp.losses.__all__):
        formulas = ["value", "derivative", "curvature"] * (kind in gpucp.losses.__all__)
        return [field.name for field in fields(value)] + formulas
    return [name for name in dir(value) if not name.startswith("_")]


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[own.name, own.kind.name, "required" if own.default is own.empty else repr(own.default)] for own in listed]


def flags():
    """For each command, each flag or positional argument with the values that it takes."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        contextlib.suppress(SystemExit),
    ):
        gpucp.cli.main([])
    (commands,) = (action.choices for action in parse.call_args.args[0]._actions if action.choices)
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for command, parser in commands.items()
        for number, action in enumerate(sorted(parser._actions, key=lambda own: bool(own.option_strings)))
        for flag in action.option_strings or [f"argument {number}"]
    }


def calls():
    """The parameters of each public name and member, or None for one that isn't called."""
    modules = gpucp, gpucp.solvers, gpucp.losses, gpucp.multistart
    found = {f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__}
    for kind, value in objects().items():
        found |= {f"{kind}: {name}": getattr(value, name) for name in members(value)}
    return {name: parameters(own) if callable(own) else None for name, own in found.items()}


def record(folder):
    folder.mkdir(parents=True)
    kept = {name: value for name, value in objects().items() if name != "iteration"}
    (folder / "objects.pickle").write_bytes(pickle.dumps(kept))
    gpucp.write_tensor(kept["tensor"], folder / "tensor.npz")
    kept["model"].save(folder / "model.npz")
    objectives = {}
    for name, options in fits().items():
        stop = {"callback": lambda seen: seen.iteration == 2, "checkpoint": folder / f"checkpoint-{name}.npz"}
        gpucp.decompose(COUNTS, 2, max_iter=5, **options, **FIT, **stop)
        objectives[name] = gpucp.decompose(COUNTS, 2, max_iter=5, **options, **FIT).objective
    facts = {"calls": calls(), "flags": flags(), "objects": plain(kept), "objectives": objectives}
    for name, own in facts.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in own.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
