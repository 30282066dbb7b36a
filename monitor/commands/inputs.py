"""Opening what `replay` and `send` are given."""

import argparse
from pathlib import Path

from monitor.archive.grouping import open_observations
from monitor.commands.options import add_input_options, add_settings_options, read_options
from monitor.errors import InputError
from monitor.formats import Recording
from monitor.settings.load import load
from monitor.settings.schema import Settings


def add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="recordings, or one YAML scenario"
    )
    add_settings_options(parser)
    add_input_options(parser)


def open_inputs(args: argparse.Namespace, settings: Settings) -> list[Recording]:
    """One recording for each observation, in time order."""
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
