"""`ev plan` and `ev replay`, gathered with `ev inspect`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import mcot_cvx as mc
from mcot_cvx.cli.command import Command
from mcot_cvx.cli.ev_options import Charging, charging_options
from mcot_cvx.cli.ev_output import OUTPUTS, Report, showing_progress
from mcot_cvx.cli.inspect import inspect
from mcot_cvx.cli.reading import Json, Reader, Refusal, SessionsFile, reading_options
from mcot_cvx.files import protect

app = typer.Typer(no_args_is_help=True, help="Schedule the charging of electric vehicles from an operator's export.")
app.command(cls=Command)(inspect)


class Policy(StrEnum):
    GUARDED = "guarded"
    PAPER = "paper"
    ON_ARRIVAL = "on-arrival"
    IOCS = "iocs"


Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the schedule, its load and its picture here.")]
Until = Annotated[
    str | None, typer.Option(metavar="YYYY-MM-DD", help="The last day of a range, which is scheduled as one.")
]
Previous = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The --out of the day before. Its vehicles go on from where it leaves them."),
]


@app.command(cls=Command)
@reading_options
@charging_options
def plan(
    file: SessionsFile,
    read: Reader,
    charging: Charging,
    date: Annotated[
        str | None,
        typer.Option(
            metavar="YYYY-MM-DD", help="The day to plan; by default the one after --previous, or the busiest."
        ),
    ] = None,
    until: Until = None,
    previous: Previous = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="Plan the stacked day that replay has for this seed instead.")
    ] = None,
    soft: Annotated[
        bool,
        typer.Option("--soft", help="Rather than stop, pass limits that cannot be met; if flexible, deliver the most."),
    ] = False,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Plan a day that is known in advance: a start for each vehicle or, with --flexible, its power over time."""
    charging.refuse({"--seed": seed is not None})
    real = _real_day_flag(date, until, previous)
    if real and seed is not None:
        raise mc.ModelError(f"Give {real} for a real day or --seed for a stacked one, not both.")
    _protect([file, *charging.paths], previous, out)
    with showing_progress() as show:
        sessions = read(file)
        day = charging.day(sessions, date, until, previous) if seed is None else charging.stacked_day(sessions, seed)
        options, series = charging.read(sessions, read)
        report = Report("Plan", sessions, series, day, {"seed": seed, "soft": soft} | charging.facts())
        try:
            schedule = mc.ev.plan(day, soft=soft, progress=show, **options)
        except mc.ev.LimitsError as error:
            lowest = {"lowest_cap_kw": error.cap, "lowest_ramp_kw_per_h": error.ramp}
            remedy = "deliver the most that fits" if charging.flexible else "pass the limits by as little as possible"
            message = f"{error} To {remedy}, give --soft."
            if day.carried is not None and len(day.carried):
                message += f" {day.night_before}"
            raise Refusal(message, lowest | report.facts()) from error
        failed = not schedule.summary.within_limits and not soft
        if failed:
            report.warnings.append(
                "This schedule breaks a limit. The limits could be met if vehicles could be split, but no schedule "
                "with one start each was found; slightly higher ones are likely to have one. "
                "Give --soft to accept it."
            )
        show("Writing files")
        written = report.write(schedule, out)
    report.print(schedule, written, as_json)
    if failed:
        typer.echo("Error: the nearest schedule that was found breaks a limit.", err=True)
        raise typer.Exit(1)


@app.command(cls=Command)
@reading_options
@charging_options
def replay(
    file: SessionsFile,
    read: Reader,
    charging: Charging,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Replay this one day, with the days before as history.")
    ] = None,
    until: Until = None,
    previous: Previous = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="Picks the stacked day, and the draws of 'paper'; 0 by default.")
    ] = None,
    policy: Annotated[Policy | None, typer.Option(help="How starts are chosen; guarded by default.")] = None,
    reject: Annotated[bool, typer.Option("--reject", help="Turn vehicles away rather than pass the cap.")] = False,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Schedule a day online. By default it is 10% of the weekdays stacked or, with --flexible, the busiest day."""
    charging.refuse({"--seed": seed is not None, "--policy": policy is not None, "--reject": reject})
    real = _real_day_flag(date, until, previous)
    name = (policy or Policy.GUARDED).value
    is_baseline = policy in (Policy.ON_ARRIVAL, Policy.IOCS)
    if is_baseline and charging.epsilon is not None:
        raise mc.ModelError(f"--epsilon is for the prices of guarded and paper, and {name} has no prices.")
    if real and seed is not None and policy != Policy.PAPER:
        raise mc.ModelError(f"--seed has no effect: with {real} no day is picked, and {name} draws nothing.")
    _protect([file, *charging.paths], previous, out)
    with showing_progress() as show:
        sessions = read(file)
        if real or charging.flexible:
            day = charging.day(sessions, date, until, previous)
        else:
            day = charging.stacked_day(sessions, seed or 0)
        options, series = charging.read(sessions, read)
        facts = {"policy": None if charging.flexible else name, "seed": seed or 0, "reject": reject} | charging.facts()
        report = Report("Replay" if charging.flexible else f"Replay by the {name} policy", sessions, series, day, facts)
        if is_baseline and charging.ramp is not None:
            report.warnings.append(f"The {name} policy ignores the ramp limit, which is only measured.")
        if not is_baseline and day.forecast is None:
            report.warnings.append("There is no history, so the scheduler expects no arrivals.")
        schedule = mc.ev.replay(
            day,
            policy=None if policy is None else name,
            reject=reject,
            seed=seed,
            progress=lambda decided, vehicles: show("Replaying", decided, vehicles),
            **options,
        )
        show("Writing files")
        written = report.write(schedule, out)
    report.print(schedule, written, as_json)


def _real_day_flag(date: str | None, until: str | None, previous: Path | None) -> str | None:
    """The first of the flags that ask for a real day, if any is given."""
    flags = {"--date": date, "--until": until, "--previous": previous}
    return next((flag for flag, value in flags.items() if value is not None), None)


def _protect(inputs: list[Path], previous: Path | None, out: Path | None) -> None:
    protect(inputs, out, OUTPUTS)
    if previous is not None and out is not None and previous.exists() and out.exists() and previous.samefile(out):
        raise mc.ModelError(
            f"--previous and --out are both {str(out)!r}. That would replace the plan of the day before, and this "
            "day could not be planned again. Give each day a folder of its own."
        )
