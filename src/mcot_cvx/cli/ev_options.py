"""The options that `ev plan` and `ev replay` share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

import typer

import mcot_cvx as mc
from mcot_cvx.cli.reading import Reader, SeriesReader, with_options

if TYPE_CHECKING:
    from mcot_cvx.ev import Day, Sessions, TimeSeries


class Arguments(TypedDict, total=False):
    """Of `ev.plan` and `ev.replay`."""

    cap: float | list[float | TimeSeries]
    ramp: float | None
    epsilon: float | None
    flexible: bool
    min_power: float
    tariff: TimeSeries | None
    base: list[TimeSeries] | None
    peak_price: float


def _option(panel: str, flag: str, metavar: str | None, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)


_FLEXIBLE = "Flexible charging"
_STARTS = "Choosing start times"


@dataclass(frozen=True)
class Charging(SeriesReader):
    cap: Annotated[
        list[float] | None, typer.Option(metavar="KW", help="The most that the site may draw. If repeated, all apply.")
    ] = None
    slot_minutes: Annotated[float, typer.Option(metavar="MINUTES", help="The length of a slot.")] = 15
    flexible: Annotated[bool, _option(_FLEXIBLE, "--flexible", None, "Let vehicles pause and throttle.")] = False
    min_power: Annotated[
        float | None, _option(_FLEXIBLE, "--min-power", "KW", "A vehicle draws nothing or at least this.")
    ] = None
    tariff: Annotated[Path | None, _option(_FLEXIBLE, "--tariff", "FILE", "The price of energy over time.")] = None
    base: Annotated[
        list[Path] | None, _option(_FLEXIBLE, "--base", "FILE", "The building's load over time. Several add up.")
    ] = None
    solar: Annotated[
        list[Path] | None, _option(_FLEXIBLE, "--solar", "FILE", "What the site generates over time. Several add up.")
    ] = None
    cap_file: Annotated[
        list[Path] | None, _option(_FLEXIBLE, "--cap-file", "FILE", "The cap over time. All caps apply.")
    ] = None
    peak_price: Annotated[
        float | None, _option(_FLEXIBLE, "--peak-price", "PRICE", "For each kW of the site's highest load.")
    ] = None
    ramp: Annotated[
        float | None, _option(_STARTS, "--ramp", "KW_PER_H", "The fastest that the load may rise or fall.")
    ] = None
    true_powers: Annotated[
        bool, _option(_STARTS, "--true-powers", None, "Keep the file's powers: the default on a real day.")
    ] = False
    paper_powers: Annotated[
        bool, _option(_STARTS, "--paper-powers", None, "Round powers to 4, 7.5 or 12 kW: the default on a stacked day.")
    ] = False
    epsilon: Annotated[
        float | None, _option(_STARTS, "--epsilon", "E", "The weight of the divergence; 0.1 by default.")
    ] = None

    @property
    def files(self) -> dict[str, list[Path]]:
        """By flag, for those that are given."""
        tariff = None if self.tariff is None else [self.tariff]
        paths = {"tariff": tariff, "base": self.base, "solar": self.solar, "cap-file": self.cap_file}
        return {flag: given for flag, given in paths.items() if given}

    @property
    def paths(self) -> list[Path]:
        return [path for paths in self.files.values() for path in paths]

    def refuse(self, start_time: Mapping[str, bool]) -> None:
        """Raise for a flag that would have no effect. `start_time` has the command's own flags of that mode."""

        def given(*names: str) -> dict[str, bool]:
            values = {"--" + name.replace("_", "-"): getattr(self, name) for name in names}
            return {flag: value is not None and value is not False for flag, value in values.items()}

        flexible = given("min_power", "tariff", "base", "solar", "cap_file", "peak_price")
        flexible |= given(*(field.name for field in fields(SeriesReader)))
        starts = given("ramp", "paper_powers", "epsilon") | dict(start_time)
        for flag, is_given in (starts if self.flexible else flexible).items():
            if is_given:
                fault = "is for choosing start times, and has no effect with" if self.flexible else "needs"
                raise mc.ModelError(f"{flag} {fault} --flexible.")
        if self.cap is None and self.cap_file is None:
            raise mc.ModelError("Give the site's limit with --cap KW" + " or --cap-file FILE" * self.flexible + ".")
        if self.true_powers and self.paper_powers:
            raise mc.ModelError("Give --true-powers or --paper-powers, not both.")
        if wrong := [cap for cap in self.cap or () if not 0 < cap < math.inf]:
            raise mc.ModelError(f"The cap must be a positive, finite number of kW, not {wrong[0]:g}.")
        self.series_options(self.files)

    def day(self, sessions: Sessions, date: str | None, until: str | None, previous: Path | None) -> Day:
        true_powers = not self.paper_powers
        return mc.ev.real_day(
            sessions, date, until=until, previous=previous, slot_minutes=self.slot_minutes, true_powers=true_powers
        )

    def stacked_day(self, sessions: Sessions, seed: int) -> Day:
        return mc.ev.stacked_day(sessions, seed, slot_minutes=self.slot_minutes, true_powers=self.true_powers)

    def read(self, sessions: Sessions, read: Reader) -> tuple[Arguments, dict[str, TimeSeries]]:
        """The arguments for the Python function, and the series among them: "base", "base 2" and so on."""
        if not self.flexible and self.cap:
            return {"cap": min(self.cap), "ramp": self.ramp, "epsilon": self.epsilon}, {}
        series = self.read_series(self.files, sessions.timezone, read)
        fixed_cap = [min(self.cap)] if self.cap else []
        arguments = Arguments(
            cap=[*fixed_cap, *series["cap-file"]],
            flexible=True,
            min_power=self.min_power or 0.0,
            tariff=next(iter(series["tariff"]), None),
            base=[*series["base"], *series["solar"]] or None,
            peak_price=self.peak_price or 0.0,
        )
        named = {
            flag if number == 1 else f"{flag} {number}": each
            for flag, several in series.items()
            for number, each in enumerate(several, 1)
        }
        return arguments, named

    def facts(self) -> dict[str, object]:
        if self.flexible:
            return {"flexible": True, "epsilon": None, "min_power_kw": self.min_power, "peak_price": self.peak_price}
        return {"flexible": False, "epsilon": 0.1 if self.epsilon is None else self.epsilon}


def charging_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of `Charging` as options, in place of its parameter ``charging``."""
    return with_options(command, "charging", Charging)
