"""Define and read the options that several commands share, and open the inputs that they name."""

import argparse
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from monitor.archive.grouping import open_observations
from monitor.errors import InputError
from monitor.formats import ReadOptions, Recording
from monitor.formats import settings as reading
from monitor.formats.arrays.headerless import dtype_named
from monitor.formats.period_check import PeriodCheck
from monitor.records.dates import ISO_DATE, mjd_of_iso
from monitor.records.epoch import LAST_MJD
from monitor.settings.durations import seconds_of
from monitor.settings.load import load
from monitor.settings.schema import Settings


def add_settings_options(parser: argparse.ArgumentParser, short: bool = True) -> None:
    flags = ("-c", "--config") if short else ("--config",)
    parser.add_argument(*flags, type=Path, metavar="CONFIG.yaml", help="settings (default: Vela's)")
    add_overrides(parser, "a setting, over those of the file")


def add_overrides(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help=f"{what}; may be repeated"
    )


def settings_from(args: argparse.Namespace) -> Settings:
    """Load the settings. In a command that has `--period`, that flag sets `pulsar.period`."""
    period_s = getattr(args, "period", None)
    period = [] if period_s is None else [f"pulsar.period={period_s!r}"]
    return load(Settings, args.config, [*args.set, *period])


def add_input_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("about the input, where its header is silent or wrong")
    group.add_argument("--period", type=_duration, metavar="S", help="in seconds, or as 89.39ms")
    group.add_argument("--start-mjd", type=mjd_or_iso, metavar="MJD", help="or an ISO time, in UTC")
    group.add_argument(
        "--tsamp",
        type=_duration,
        metavar="S",
        help="the sampling time, as in 64us; of gated rows too",
    )
    group.add_argument(
        "--dtype", type=_dtype, metavar="TYPE", help="of a file with no header (float32)"
    )
    group.add_argument("--time-unit", metavar="UNIT", help="of a `time` column: d, s, ms, us or ns")
    group.add_argument("--residual-unit", metavar="UNIT", help="of a `residual` column")


def read_options(args: argparse.Namespace, settings: Settings) -> ReadOptions:
    return reading.read_options(
        settings, args.start_mjd, args.time_unit, args.residual_unit, args.tsamp, args.dtype
    )


def checking_period(
    args: argparse.Namespace, settings: Settings, paths: Sequence[Path]
) -> PeriodCheck:
    return PeriodCheck(settings.pulsar, paths, read_options(args, settings))


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def number_that(is_allowed: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    """Return an argparse type for a number, whose refusal says that it should be `wanted`."""

    def parse(text: str) -> float:
        if not is_allowed(value := number(text)):
            raise argparse.ArgumentTypeError(f"{text} should be {wanted}")
        return value

    return parse


positive = number_that(lambda value: 0 < value < math.inf, "above 0")


def _duration(text: str) -> float:
    try:
        seconds = seconds_of(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if seconds <= 0:
        raise argparse.ArgumentTypeError(f"{text} should be above 0")
    return seconds


def whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"{text} should be a whole number, {least} to {most}")
        return int(text)

    return parse


def mjd_or_iso(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (value := mjd_of_iso(text) if ISO_DATE.match(text) else float(text)) < LAST_MJD:
            return value
    raise argparse.ArgumentTypeError(
        f"{text} is not an MJD, such as 57734.5, or an ISO time, such as 2016-12-12T11:36:00"
    )


def _dtype(text: str) -> str:
    try:
        dtype_named(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="recordings, or one YAML scenario"
    )
    add_settings_options(parser)
    add_input_options(parser)


def open_inputs(args: argparse.Namespace, settings: Settings) -> list[Recording]:
    """Return one recording for each observation, in time order, or else a scenario's recording."""
    scenarios = [path for path in args.files if path.suffix.lower() in (".yaml", ".yml")]
    if not scenarios:
        return open_observations(args.files, read_options(args, settings))
    if len(args.files) > 1:
        raise InputError(f"{scenarios[0]}: a scenario must come alone; settings come after -c")
    from monitor.simulator.scenario import Scenario
    from monitor.simulator.telescope import simulated_recording

    given = {"period_s": args.period, "start_mjd": args.start_mjd}
    overrides = [f"{key}={value!r}" for key, value in given.items() if value is not None]
    try:
        scenario = load(Scenario, scenarios[0], overrides)
    except InputError:
        if _holds_settings(scenarios[0]):
            raise InputError(
                f"{scenarios[0]}: it holds settings, and no scenario; give it after -c, "
                "and name the recordings"
            ) from None
        raise
    return [simulated_recording(scenario, scenarios[0])]


def _holds_settings(path: Path) -> bool:
    try:
        return bool(load(Settings, path).model_fields_set)
    except InputError:
        return False
