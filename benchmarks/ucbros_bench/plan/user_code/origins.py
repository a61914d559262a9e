"""Whose a file is: Python's, ours, an installed package's, or the user's own."""

import hashlib
import importlib.machinery
import sys
import sysconfig
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path

_INSTALL_FOLDERS = {"site-packages", "dist-packages"}
_EXTENSION_SUFFIXES = tuple(importlib.machinery.EXTENSION_SUFFIXES)
_OUR_PACKAGES = ("ucbros_gym", "ucbros_agents", "ucbros_bench")
_NOT_THE_USERS = [
    Path(sysconfig.get_path("stdlib")),
    Path(sysconfig.get_path("platstdlib")),
    *(Path(importlib.import_module(name).__path__[0]) for name in _OUR_PACKAGES),
]


def is_ours(module_name: str) -> bool:
    """Whether a module is part of ucbros-gym. `RESULTS_REVISION` stands for all such code."""
    top_name, _, _ = module_name.partition(".")
    return top_name in _OUR_PACKAGES


@cache
def _is_install_folder(folder: Path) -> bool:
    """Whether pip has installed packages here. With `pip install --target`, the folder may have any name."""
    return folder.name in _INSTALL_FOLDERS or (str(folder) in sys.path and any(folder.glob("*.dist-info/RECORD")))


@cache
def is_users_path(path: str) -> bool:
    """Whether the file or folder at an absolute path is the user's own, and so may be edited at any time."""
    folders = Path(path).parents
    if any(folder in folders or folder == Path(path) for folder in _NOT_THE_USERS):
        return False
    return not any(_is_install_folder(folder) for folder in folders)


@cache
def has_compiled_parts(package_folder: str) -> bool:
    """Whether a package holds extension modules. Python cannot import one of those afresh."""
    return any(path.name.endswith(_EXTENSION_SUFFIXES) for path in Path(package_folder).rglob("*"))


def is_users_module(name: str, file: str | None, folders: Sequence[str] | None) -> bool:
    """Whether a module is plain Python of the user's own, which can be imported afresh."""
    if file is None:  # a namespace package
        return bool(folders) and all(is_users_path(folder) for folder in folders or ())
    if not file.endswith(".py") or not Path(file).is_absolute() or not is_users_path(file):
        return False
    depth = name.count(".") + (Path(file).name == "__init__.py")
    if not 0 < depth <= len(Path(file).parents):  # it is in no package, or its name does not follow its path
        return True
    top_folder = Path(file).parents[depth - 1]
    return not ((top_folder / "__init__.py").is_file() and has_compiled_parts(str(top_folder)))


def build_version(location: Path) -> str:
    """A stand-in for the version of an extension module, or its package, that was never installed."""
    paths = sorted(location.rglob("*")) if location.is_dir() else [location]
    code_files = [path for path in paths if path.name.endswith((".py", *_EXTENSION_SUFFIXES))]
    stamps = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in code_files]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def _distribution_version(distribution: metadata.Distribution) -> str:
    # What follows a "+" names a build, such as torch's for the CPU, and not other code.
    version, _, _ = distribution.version.partition("+")
    if distribution.read_text("direct_url.json") is None:
        return version
    # It came from a folder or a repository, where the code can change while the version stays.
    hashes = sorted(file.hash.value for file in distribution.files or [] if file.hash and file.suffix == ".py")
    return f"{version} {hashlib.sha256(repr(hashes).encode()).hexdigest()[:16]}"


def installed_version(top_name: str) -> str:
    """The version of the installed package that a top-level module belongs to."""
    try:
        return _distribution_version(metadata.distribution(top_name))
    except metadata.PackageNotFoundError:
        # Listing every package's modules is slow, so it is done only for one that goes by another name.
        names = sorted(set(metadata.packages_distributions().get(top_name, [])))
        return ", ".join(_distribution_version(metadata.distribution(name)) for name in names)
