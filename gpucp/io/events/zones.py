"""Time zones: the clock on which times are told, and the names of zones that follow written times."""

import datetime as dt
import re
from zoneinfo import ZoneInfo

import polars as pl

from gpucp.base import InputError
from gpucp.io.events.batches import Column
from gpucp.io.events.options import option

# Initials that mean one offset. CST, IST and BST each mean several.
_OFFSETS = {
    "WET": "+0000", "WEST": "+0100", "CET": "+0100", "CEST": "+0200", "MEZ": "+0100", "MESZ": "+0200", "EET": "+0200",
    "EEST": "+0300", "MSK": "+0300", "SAST": "+0200", "PKT": "+0500", "WIB": "+0700", "HKT": "+0800", "SGT": "+0800",
    "JST": "+0900", "KST": "+0900", "AWST": "+0800", "ACST": "+0930", "ACDT": "+1030", "AEST": "+1000", "AEDT": "+1100",
    "NZST": "+1200", "NZDT": "+1300", "EST": "-0500", "EDT": "-0400", "CDT": "-0500", "MST": "-0700", "MDT": "-0600",
    "PST": "-0800", "PDT": "-0700", "AKST": "-0900", "AKDT": "-0800", "HST": "-1000",
    "Coordinated Universal Time": "+0000",
}  # fmt: skip
_NAMED = r"^(.*:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) (\p{L}[\p{L}. ()-]+[\p{L})])( \d{4})?$"
_TSHARK = r"^\w{3} \d\d?, \d{4} \d\d:\d\d:\d\d\.\d{9} "


class Clock:
    """The one time zone in which all of a tensor's times are told."""

    def __init__(self, given: str | None) -> None:
        self.zone, self._given = given, given is not None
        self._first_seen: dict[tuple[str, bool], str] = {}
        self._local: str | None = None
        self.kept_as_written: str | None = None  # The name of a zone whose offset isn't known.
        try:
            pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(given or "UTC")
        except pl.exceptions.PolarsError:
            raise InputError(f"timezone must be a name such as 'Europe/Berlin' or 'UTC', not {given!r}.") from None

    @property
    def converted(self) -> bool:
        return any(instant for _, instant in self._first_seen)

    def adopt_zone(self, column: Column) -> bool:
        """Whether the column has a time zone of its own. It becomes the clock's, if that has none yet."""
        zone = getattr(column.values.dtype, "time_zone", None)
        if zone is not None:
            self.zone = self.zone or zone
        return zone is not None

    def wall_time(self, micros: pl.Series, column: Column, *, instant: bool) -> pl.Series:
        """An instant counts from 1970 in UTC. Any other time is on the wall clock already."""
        if micros.null_count() == len(micros):
            return micros
        if (column.name, instant) not in self._first_seen:
            self._first_seen[column.name, instant] = column.cite(micros.is_not_null())
        if not self._given and (column.name, not instant) in self._first_seen:
            raise InputError(
                f"{self._first_seen[column.name, False]} doesn't say its time zone, but "
                f"{self._first_seen[column.name, True]} does. Name the zone of the former, as in "
                f"{option('timezone', 'UTC')}."
            )
        if instant:
            self.zone = self.zone or "UTC"
        if not instant or self.zone in (None, "UTC"):
            return micros
        local = micros.cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(str(self.zone))
        return local.dt.replace_time_zone(None).to_physical()

    def without_names(self, texts: pl.Series) -> pl.Series:
        """With an offset for a zone's name, or with nothing if the time is on this clock. Other names stay."""
        if not texts.str.contains(r":\d\d\S*( \S+)? \p{L}[\p{L}. ]{2}").any():
            return texts
        time, name, year = texts.str.extract_groups(_NAMED).struct.unnest().get_columns()
        offsets = {}
        for each in name.drop_nulls().unique(maintain_order=True).head(len(_OFFSETS)):
            by_tshark = texts.filter(name == each).str.contains(_TSHARK).all()
            if (offset := self._offset(each, by_tshark=by_tshark)) is not None:
                offsets[each] = offset
        if not offsets:
            return texts
        return (time + name.replace_strict(offsets, default=None) + year.fill_null("")).fill_null(texts)

    def _offset(self, name: str, *, by_tshark: bool) -> str | None:
        if re.search(r"^(UTC|GMT)$|^[AaPp]\.?[Mm]\b", name):
            return None
        initials = "".join(word[0] for word in name.split()) if " " in name else name
        if self._given and self.zone != "UTC" and initials in _initials(str(self.zone)):
            return ""
        if name in _OFFSETS:
            return f" {_OFFSETS[name]}"
        # tshark writes every time on the machine's own clock, which will do so long as there is no other.
        family = re.sub(r"(?i)standard|daylight|summer|sommer|zeit|\s", "", name)
        if by_tshark and not self._given and self._local in (None, family):
            self._local, self.kept_as_written = family, name
            return ""
        return None


def _initials(zone: str) -> set[str | None]:
    try:
        return {dt.datetime(2024, month, 1, tzinfo=ZoneInfo(zone)).tzname() for month in (1, 7)}
    except (LookupError, ValueError):  # Polars has its own list of zones, and the system may have none.
        return set()
