"""IP addresses and their subnets."""

import ipaddress
from functools import lru_cache

import polars as pl

from gpucp.io.events.batches import Column, nulls
from gpucp.io.events.numbers import tidied

_OCTET = "(25[0-5]|2[0-4][0-9]|[01]?[0-9]?[0-9])"  # Zeros in front only pad it.
_IPV4 = rf"^{_OCTET}(\.{_OCTET}){{3}}$"


def subnets(column: Column, bits4: int, bits6: int) -> pl.Series:
    """The network of each address, as `10.1.2.0/24`. Null is a missing value."""
    if column.values.dtype != pl.String:
        raise column.wrong_type("IP addresses as text")
    distinct = column.values.drop_nulls().unique()
    texts = tidied(distinct)
    is_ipv4 = texts.str.contains(_IPV4).fill_null(False)
    networks = _ipv4_networks(texts.set(~is_ipv4, None), bits4)
    if len(others := (~is_ipv4 & texts.is_not_null()).arg_true()):
        found = pl.Series([_network(text, bits4, bits6) for text in texts.gather(others)], dtype=pl.String)
        bad = distinct.gather(others).filter(found.is_null())
        column.refuse(column.values.is_in(bad.to_list()), "is not an IP address.")
        networks = networks.scatter(others, found)
    return column.values.replace_strict(distinct, networks, return_dtype=pl.String) if len(distinct) else column.values


def address_order(texts: pl.Series) -> pl.Series | None:
    """The positions that sort addresses or networks, IPv4 first. None if there is anything else among them."""
    if not texts.str.contains(r"^[0-9a-fA-F]*[.:][0-9a-fA-F.:]+(/\d+)?$").all():
        return None
    hosts = texts.str.replace(r"/\d+$", "")
    is_ipv4 = hosts.str.contains(_IPV4)
    try:
        ipv6 = [f"{int(ipaddress.IPv6Address(host)):032x}" for host in hosts.filter(~is_ipv4)]
    except ValueError:
        return None
    late = nulls(len(texts), pl.String).scatter((~is_ipv4).arg_true(), pl.Series(ipv6, dtype=pl.String))
    keys = pl.DataFrame({"ipv6": late, "ipv4": _ipv4_numbers(hosts.set(~is_ipv4, None)), "text": texts})
    return keys.select(pl.arg_sort_by("ipv6", "ipv4", "text")).to_series()


def _ipv4_numbers(texts: pl.Series) -> pl.Series:
    first, *others = texts.str.split_exact(".", 3).struct.unnest().cast(pl.Int64).get_columns()
    for octet in others:
        first = first * 256 + octet
    return first


def _ipv4_networks(texts: pl.Series, bits: int) -> pl.Series:
    size = 2 ** (32 - bits)
    start = pl.lit(_ipv4_numbers(texts) // size * size)
    octets = [start // 256**at % 256 for at in (3, 2, 1, 0)]
    return pl.select(pl.concat_str(octets, separator=".") + f"/{bits}").to_series()


@lru_cache(2**16)
def _network(text: str, bits4: int, bits6: int) -> str | None:
    try:
        address = ipaddress.IPv6Address(text.removeprefix("[").removesuffix("]"))
    except ValueError:
        return None
    if address.ipv4_mapped is not None:  # The same host, as a dual-stack server logs it.
        return str(ipaddress.IPv4Network((int(address.ipv4_mapped), bits4), strict=False))
    return str(ipaddress.IPv6Network((int(address), bits6), strict=False))
