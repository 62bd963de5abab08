"""Runs a Python script with the real CuPy on a simulated GPU. Its times say nothing about a real one."""

import _thread
import argparse
import runpy
import shutil
import signal
import sys
import threading
import traceback
from contextlib import nullcontext
from pathlib import Path

from tests.simulated_gpu import DEFAULT_ARCHITECTURE, DEFAULT_MEMORY, install, linking
from tests.simulated_gpu.machine import SHARED_KILOBYTES


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tests.simulated_gpu", description=__doc__)
    architectures = [f"sm_{number}" for number in SHARED_KILOBYTES]
    parser.add_argument("--memory-mb", type=positive, default=DEFAULT_MEMORY // 10**6, metavar="N", help="of each GPU")
    parser.add_argument("--arch", choices=architectures, default=f"sm_{DEFAULT_ARCHITECTURE}")
    parser.add_argument("--gpus", type=positive, default=1, metavar="N")
    parser.add_argument("--multiprocessors", type=positive, default=2, metavar="N", help="of each GPU")
    parser.add_argument("--check", action="store_true", help="each RawKernel's arguments, bounds, races and barriers")
    parser.add_argument("-m", dest="is_module", action="store_true", help="SCRIPT is a module, as with python -m")
    parser.add_argument("script", metavar="SCRIPT", help="a file, or a Python command such as gpucp")
    parser.add_argument("arguments", metavar="ARGS", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    if not options.is_module and not Path(options.script).is_file():
        beside = shutil.which(options.script, path=str(Path(sys.executable).parent))
        options.script = beside or shutil.which(options.script) or parser.error(f"there is no {options.script}")
    return options


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def interrupt(number, frame):
    """An exception can't pass through CuPy's C code, so Ctrl-C waits until the simulated call has returned."""
    if any(own.f_code is linking.call.__code__ for own, _ in traceback.walk_stack(frame)):
        threading.Timer(0.001, _thread.interrupt_main).start()
    else:
        raise KeyboardInterrupt


def main() -> None:
    options = parse()
    gpu = {"memory": options.memory_mb * 10**6, "architecture": int(options.arch[3:]), "gpus": options.gpus}
    try:
        install(**gpu, multiprocessors=options.multiprocessors, checks=options.check)
    except RuntimeError as error:
        sys.exit(str(error))
    from tests.simulated_gpu.checks import Poisoning

    signal.signal(signal.SIGINT, interrupt)
    sys.argv = [options.script, *options.arguments]
    with Poisoning() if options.check else nullcontext():
        if options.is_module:
            runpy.run_module(options.script, run_name="__main__", alter_sys=True)
        else:
            sys.path.insert(0, str(Path(options.script).resolve().parent))
            runpy.run_path(options.script, run_name="__main__")


if __name__ == "__main__":
    main()
