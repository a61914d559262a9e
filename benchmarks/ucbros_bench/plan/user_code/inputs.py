"""What the results of a user's code depend on: its source, the packages that it names, and the files that it reads."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from ucbros_bench.core.identity import fingerprint
from ucbros_bench.plan.user_code import scan
from ucbros_bench.plan.user_code.reads import digest_of, path_of
from ucbros_bench.plan.user_code.snapshot import UserCode

# What a run depended on, besides its code's `sources`. A key is a file's path, usually from the code's folder, or
# `PACKAGE` and a package's name. Its value is that file's digest or that package's version, as the run found it.
Inputs = dict[str, str | None]
PACKAGE = "package:"
# Code that opens a relative path depends on where it is run from, too.
WORKING_FOLDER = "the working folder"


def _files_read(code: UserCode) -> Inputs:
    sources = {source.path for source in code.sources.values()}
    digests = code.reads.by_name()
    return {name: digest for name, digest in digests.items() if str(path_of(code.root, name)) not in sources}


def _fingerprint(code: UserCode, files: Inputs) -> str:
    texts = {name: hashlib.sha256(source.text).hexdigest() for name, source in code.sources.items()}
    return fingerprint(code.main, texts, code.packages, files)


def identity_of(code: UserCode) -> str:
    """A fingerprint of all that the code has depended on so far. It does not change when its folder is moved."""
    return _fingerprint(code, _files_read(code))


def released_identities_of(code: UserCode) -> list[str]:
    """What 0.1 knew the code by, which was the source under its folder; and 0.2, which counted only its own files."""
    texts = []
    for source in code.sources.values():
        if source.path is not None and Path(source.path).is_relative_to(code.root):
            texts.append((Path(source.path).relative_to(code.root).as_posix(), source.text))
    files = _files_read(code)
    own_files = {name: files[name] for name in files if code.reads.is_own(path_of(code.root, name))}
    return [hashlib.sha256(repr(sorted(texts)).encode()).hexdigest(), _fingerprint(code, own_files)]


def inputs_of(code: UserCode) -> Inputs:
    """What the code has depended on in this process so far, besides its `sources`."""
    looked_for = {name for source in code.sources.values() for name in scan.files_looked_for(source)}
    absent: Inputs = {name: None for name in sorted(looked_for) if not path_of(code.root, name).exists()}
    packages = {PACKAGE + name: version for name, version in code.packages_here.items()}
    place = {WORKING_FOLDER: os.path.relpath(os.curdir, code.root)} if code.reads.uses_working_folder else {}
    return absent | _files_read(code) | packages | place


def changed_inputs(code: UserCode, inputs: Iterable[Inputs]) -> set[tuple[str, str | None]]:
    """Which of the `inputs` of some runs are no longer what those runs found."""
    found = {pair for one_run in inputs for pair in one_run.items()}
    now: Inputs = {PACKAGE + name: version for name, version in code.packages.items()}
    now[WORKING_FOLDER] = os.path.relpath(os.curdir, code.root)
    for name in {name for name, _ in found} - now.keys():
        now[name] = digest_of(path_of(code.root, name))
    return {(name, then) for name, then in found if now[name] != then}
