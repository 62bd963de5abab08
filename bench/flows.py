"""Write a day of made-up network flows as CSV, with or without a scan of port 23."""

import argparse
import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpucp.io.paths import writing

Array = NDArray[Any]

SCANNED_PORT = 23
SCAN_SHARE = 0.001

_FIRST_DAY = dt.datetime(2024, 3, 4)
_HOSTS, _SERVERS, _PORTS, _ROLES = 5000, 20_000, 10_000, 8
# In order of use. Telnet is among them, so the port alone doesn't give the scan away.
_SERVICES = (443, 53, 80, 445, 123, 389, 88, 993, 22, 3389, 25, 8080, 5432, 161, 514, 3306, 5060, 636, 21, 23)
_MEAN_SESSION = 3  # Flows.
_SCAN_SECONDS = 600


@dataclass(frozen=True)
class Network:
    """What stays the same from day to day. Ports and servers are numbered by their use."""

    activity: Array  # Each host's share of the sessions.
    roles: Array  # Of each host.
    cycles: Array  # Each role's share of its sessions in each minute.
    habits: Array  # Each host's shares of the services, and last of all other ports.
    ports: Array
    first_servers: Array  # Where each port's servers begin.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="CSV")
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--seed", type=int, default=0, help="of the network")
    parser.add_argument("--day", type=int, default=0, help="days since 4 March 2024")
    parser.add_argument("--scan", action="store_true", help="make 0.1%% of the rows a scan from one host")


def run(arguments: argparse.Namespace) -> None:
    flows = day_of_flows(arguments.seed, arguments.day, arguments.rows, scan=arguments.scan)
    with writing(arguments.output) as file:
        flows.drop("planted").write_csv(file, datetime_format="%Y-%m-%d %H:%M:%S")
    print(f"Wrote {flows.height:,} flows to {arguments.output}.")
    if (scan := flows.filter("planted")).height:
        print(f"{scan.height:,} are a scan from {scan['src'][0]}, from {scan['ts'][0]} to {scan['ts'][-1]}.")


def day_of_flows(seed: int, day: int, rows: int, *, scan: bool) -> pl.DataFrame:
    """In order of time. The column `planted` marks the scan."""
    network, rng = _network(np.random.default_rng(seed)), np.random.default_rng([seed, day, 1])
    probes = round(rows * SCAN_SHARE) if scan else 0
    flows = pl.concat([_ordinary(network, rows - probes, rng), _scan(network, probes, rng)], how="vertical_relaxed")
    return flows.sort("second", maintain_order=True).select(
        ts=pl.lit(_FIRST_DAY + dt.timedelta(days=day)) + pl.duration(seconds="second"),
        src=pl.format("10.1.{}.{}", pl.col("src") // 250, pl.col("src") % 250 + 1),
        dst=pl.format("172.16.{}.{}", pl.col("dst") // 250, pl.col("dst") % 250 + 1),
        port="port",
        bytes="bytes",
        planted="planted",
    )


def _zipf(count: int, exponent: float) -> Array:
    shares = np.arange(1, count + 1) ** -exponent
    return np.asarray(shares / shares.sum())


def _network(rng: np.random.Generator) -> Network:
    """Every host has habits of its own around those of its role, so the traffic is not of low rank."""
    roles = rng.integers(_ROLES, size=_HOSTS)
    usual = np.append(0.95 * _zipf(len(_SERVICES), 1.5), 0.05)
    habits = rng.gamma(2, size=(_ROLES, len(usual)))[roles] * rng.gamma(2, size=(_HOSTS, len(usual))) * usual
    peaks, sharpness = rng.normal(13, 4, (_ROLES, 1)), rng.uniform(0.3, 3, (_ROLES, 1))
    cycles = 0.05 + np.exp(sharpness * (np.cos((np.arange(1440) / 60 - peaks) * np.pi / 12) - 1))
    others = rng.permutation(np.setdiff1d(np.arange(1024, 2**16), _SERVICES))[:_PORTS]
    return Network(
        activity=rng.permutation(_zipf(_HOSTS, 1.0)),
        roles=roles,
        cycles=cycles / cycles.sum(axis=1, keepdims=True),
        habits=habits / habits.sum(axis=1, keepdims=True),
        ports=np.concatenate([_SERVICES, others]),
        first_servers=rng.integers(_SERVERS, size=len(_SERVICES) + _PORTS),
    )


def _ordinary(network: Network, rows: int, rng: np.random.Generator) -> pl.DataFrame:
    """Flows come in sessions, so counts vary more than Poisson's, as they do on a real network."""
    session = np.cumsum(rng.random(rows) < 1 / _MEAN_SESSION)
    count = int(session.max(initial=0)) + 1
    hosts = rng.choice(_HOSTS, count, p=network.activity)
    starts = 60 * _drawn(network.cycles, network.roles[hosts], rng)
    ports = _drawn(network.habits, hosts, rng)
    ports += (ports == len(_SERVICES)) * rng.choice(_PORTS, count, p=_zipf(_PORTS, 1.1))
    servers = (network.first_servers[ports] + rng.choice(_SERVERS, count, p=_zipf(_SERVERS, 1.4))) % _SERVERS
    columns = {
        "second": starts[session] + rng.integers(60, size=rows),
        "src": hosts[session],
        "dst": servers[session],
        "port": network.ports[ports[session]],
        "bytes": 40 + rng.lognormal(7, 2, rows).astype(np.int64),
    }
    return pl.DataFrame(columns).with_columns(planted=False)


def _scan(network: Network, probes: int, rng: np.random.Generator) -> pl.DataFrame:
    """Any one of the hosts tries consecutive addresses, once each, for ten minutes."""
    columns = {
        "second": rng.integers(86_400 - _SCAN_SECONDS) + np.arange(probes) * _SCAN_SECONDS // max(probes, 1),
        "src": np.full(probes, rng.integers(len(network.activity))),
        "dst": (rng.integers(_SERVERS) + np.arange(probes)) % _SERVERS,
        "port": np.full(probes, SCANNED_PORT),
        "bytes": np.full(probes, 60),
    }
    return pl.DataFrame(columns).with_columns(planted=True)


def _drawn(shares: Array, rows: Array, rng: np.random.Generator) -> Array:
    """A column for each of `rows`, by that row's shares. Row r covers r to r + 1 of one long running sum."""
    places = np.searchsorted(np.cumsum(shares), rows + rng.random(len(rows)))
    return np.asarray(np.clip(places - rows * shares.shape[1], 0, shares.shape[1] - 1))
