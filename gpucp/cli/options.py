"""Flags that several commands share."""

import argparse


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("files of indices and values")
    add = group.add_argument
    add(
        "--index-base",
        type=int,
        choices=(0, 1),
        help="the first index (default: as declared, else 1 unless a 0 occurs)",
    )
    add(
        "--shape",
        type=int,
        nargs="+",
        metavar="N",
        help="mode lengths (default: as declared, else the largest indices)",
    )
