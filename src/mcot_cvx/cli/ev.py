"""`ev plan` and `ev replay`, gathered with `ev inspect`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mcot_cvx import ModelError
from mcot_cvx.cli.ev_output import Report, protect, showing_progress
from mcot_cvx.cli.reading import Reader, Refusal, SessionsFile, inspect, reading_options

app = typer.Typer(no_args_is_help=True, help="Schedule the charging of electric vehicles from an operator's export.")
app.command()(inspect)


class Policy(StrEnum):
    GUARDED = "guarded"
    PAPER = "paper"
    ON_ARRIVAL = "on-arrival"
    IOCS = "iocs"


Cap = Annotated[float, typer.Option(metavar="KW", help="The most that the site may draw.")]
Ramp = Annotated[float | None, typer.Option(metavar="KW_PER_H", help="The fastest that the load may rise or fall.")]
TruePowers = Annotated[bool, typer.Option("--true-powers", help="Keep the file's powers, not 4, 7.5 or 12 kW.")]
SlotMinutes = Annotated[float, typer.Option(metavar="MINUTES", help="The length of a slot.")]
Epsilon = Annotated[float, typer.Option(metavar="E", help="The weight of the divergence, beside squared hours.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a summary.")]


@app.command()
@reading_options
def plan(
    file: SessionsFile,
    read: Reader,
    cap: Cap,
    ramp: Ramp = None,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="The day to plan; by default the one with most arrivals.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="S", help="Plan the stacked day that replay has for this seed instead.")
    ] = None,
    soft: Annotated[bool, typer.Option("--soft", help="Pass limits that cannot be met, rather than stop.")] = False,
    true_powers: TruePowers = False,
    slot_minutes: SlotMinutes = 15,
    epsilon: Epsilon = 0.1,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write schedule.csv, load.csv, prices.csv and load.png here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Plan a day that is known in advance: a start for each vehicle, and the price of each slot."""
    from mcot_cvx import ev

    if date is not None and seed is not None:
        raise ModelError("Give --date for one real day or --seed for a stacked one, not both.")
    protect(file, out)
    with showing_progress() as show:
        sessions = read(file)
        if seed is None:
            day = ev.real_day(sessions, date, slot_minutes=slot_minutes, true_powers=true_powers)
        else:
            day = ev.stacked_day(sessions, seed, slot_minutes=slot_minutes, true_powers=true_powers)
        report = Report("Plan", sessions, day, {"seed": seed, "soft": soft, "epsilon": epsilon})
        try:
            schedule = ev.plan(day, cap=cap, ramp=ramp, soft=soft, epsilon=epsilon, progress=show)
        except ev.LimitsError as error:
            lowest = {"lowest_cap_kw": error.cap, "lowest_ramp_kw_per_h": error.ramp}
            message = f"{error} To pass the limits by as little as possible, give --soft."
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


@app.command()
@reading_options
def replay(
    file: SessionsFile,
    read: Reader,
    cap: Cap,
    ramp: Ramp = None,
    policy: Annotated[Policy, typer.Option(help="How starts are chosen.")] = Policy.GUARDED,
    seed: Annotated[int, typer.Option(metavar="S", help="Picks the test days, and the draws of 'paper'.")] = 0,
    reject: Annotated[bool, typer.Option("--reject", help="Turn vehicles away rather than pass the cap.")] = False,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="Replay this one day, with the days before as history.")
    ] = None,
    true_powers: TruePowers = False,
    slot_minutes: SlotMinutes = 15,
    epsilon: Epsilon = 0.1,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write schedule.csv, load.csv and load.png here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Schedule a day online, slot by slot. By default it is 10% of the weekdays stacked, and the rest is history."""
    from mcot_cvx import ev

    protect(file, out)
    with showing_progress() as show:
        sessions = read(file)
        if date is None:
            day = ev.stacked_day(sessions, seed, slot_minutes=slot_minutes, true_powers=true_powers)
        else:
            day = ev.real_day(sessions, date, slot_minutes=slot_minutes, true_powers=true_powers)
        options = {"policy": policy.value, "seed": seed, "reject": reject, "epsilon": epsilon}
        report = Report(f"Replay by the {policy.value} policy", sessions, day, options)
        if policy in (Policy.ON_ARRIVAL, Policy.IOCS):
            if ramp is not None:
                report.warnings.append(f"The {policy.value} policy ignores the ramp limit, which is only measured.")
        elif day.forecast is None:
            report.warnings.append("There is no history, so the scheduler expects no arrivals.")
        schedule = ev.replay(
            day,
            cap=cap,
            ramp=ramp,
            policy=policy.value,
            reject=reject,
            epsilon=epsilon,
            seed=seed,
            progress=lambda decided, vehicles: show("Replaying", decided, vehicles),
        )
        show("Writing files")
        written = report.write(schedule, out)
    report.print(schedule, written, as_json)
