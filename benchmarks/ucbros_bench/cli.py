"""The `ucbros` command. Each subcommand imports its heavy libraries only when it runs."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from ucbros_bench.api import RunsFailedError
from ucbros_bench.commands import (
    auctionnet,
    benchmark,
    collect,
    examples,
    inspection,
    learning,
    replay,
    shared,
    studies,
)
from ucbros_bench.core.escaping import one_line
from ucbros_bench.core.streams import make_output_forgiving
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
    examples.examples,
    replay.replay,
    auctionnet.auctionnet,
    studies.paper,
    studies.scaling,
    studies.tournament,
    learning.train,
    collect.collect,
):
    ucbros.add_command(command)


def _complain(message: object, kind: str = "error") -> None:
    print(f"ucbros: {kind}: {one_line(str(message))}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Stands in for `warnings.showwarning`, whose file name and line number would mean nothing to a user."""
    _complain(message, kind="warning")


def exit_status(arguments: Sequence[str] | None = None) -> int:
    """Run the `ucbros` command without exiting. An expected error is printed as one line, with no traceback.

    The status is 0 for success, 1 for a failed run or check, 2 for bad input, and 130 after Ctrl-C.
    """
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Outside its standalone mode, click returns what the subcommand returned, and leaves errors to us.
            status = ucbros.main(arguments, prog_name="ucbros", standalone_mode=False)
            return int(status or shared.EXIT_SUCCESS)
    except click.exceptions.NoArgsIsHelpError as error:
        print(error.format_message())
        return shared.EXIT_SUCCESS
    except click.ClickException as error:
        _complain(f"{error.format_message()} See --help.")
        return shared.EXIT_BAD_INPUT
    except RunsFailedError as error:
        _complain(error)
        return shared.EXIT_FAILED
    except UsageError as error:
        _complain(error)
        return shared.EXIT_BAD_INPUT
    except OSError as error:
        _complain(f"{error}. Mend that, then run the same command again.")
        return shared.EXIT_BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        _complain("What was saved is intact; run the same command again to finish.", kind="interrupted")
        return shared.EXIT_INTERRUPTED


def main() -> None:
    """The entry point of the `ucbros` command: run it, and exit with its status."""
    # Figures are only saved to files, so matplotlib needs no display.
    os.environ.setdefault("MPLBACKEND", "agg")
    make_output_forgiving()
    sys.exit(exit_status())
