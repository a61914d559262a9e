"""`ucbros examples`."""

from pathlib import Path

import click

import ucbros_bench
from ucbros_bench.core import files
from ucbros_bench.report.tables import say
from ucbros_gym.core.checks import UsageError

_SUFFIXES = (".py", ".toml", ".ipynb")


def _shipped_examples() -> list[Path]:
    """The example files. An install has them inside this package, and a checkout at its top."""
    package = Path(ucbros_bench.__file__).parent
    installed = package / "examples"
    folder = installed if installed.is_dir() else package.parents[1] / "examples"
    return sorted(path for path in folder.iterdir() if path.suffix in _SUFFIXES)


@click.command()
@click.argument("folder", type=click.Path(path_type=Path), default="examples")
def examples(folder: Path) -> None:
    """Copy the example agent and the other examples into FOLDER. No file is overwritten."""
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{folder} is a file; name a folder to copy the examples into.")
    folder.mkdir(parents=True, exist_ok=True)
    for source in _shipped_examples():
        copy = folder / source.name
        if copy.exists():
            say(f"kept   {copy}")
        else:
            files.write_atomically(copy, source.read_bytes())
            say(f"wrote  {copy}")
