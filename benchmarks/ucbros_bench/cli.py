"""The `ucbros` command. Each subcommand imports its heavy libraries only when it runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from ucbros_bench.api import RunsFailedError
from ucbros_bench.commands import benchmark, inspection, learning, replay, studies
from ucbros_bench.core.escaping import one_line
from ucbros_gym.core.checks import UsageError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110})
@click.version_option(package_name="ucbros-gym")
def ucbros() -> None:
    """Benchmark auto-bidding agents under a budget and a Return-on-Spend target."""


for command in (
    benchmark.run,
    benchmark.report,
    inspection.list_all,
    inspection.check_agent,
    replay.replay,
    studies.paper,
    studies.scaling,
    studies.tournament,
    learning.train,
    learning.collect,
):
    ucbros.add_command(command)


def _complain(message: object, kind: str = "error") -> None:
    print(f"ucbros: {kind}: {one_line(str(message))}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _complain(message, "warning")


def exit_status(arguments: Sequence[str] | None = None) -> int:
    """0 for success, 1 for a failed run or check, 2 for bad input, 130 for Ctrl-C."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(ucbros.main(arguments, "ucbros", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        print(error.format_message())
        return 0
    except click.ClickException as error:
        _complain(f"{error.format_message()} See --help.")
    except RunsFailedError as error:
        _complain(error)
        return 1
    except UsageError as error:
        _complain(error)
    except OSError as error:
        _complain(f"{error}. Mend that, then run the same command again.")
    except (click.Abort, KeyboardInterrupt):
        _complain("What was saved is intact; run the same command again to finish.", "interrupted")
        return 130
    return 2


def main() -> None:
    os.environ.setdefault("MPLBACKEND", "agg")
    sys.exit(exit_status())
