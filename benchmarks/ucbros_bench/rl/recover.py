"""Building a user's own env from a dataset, for Minari's `recover_environment()`.

The id of such an env is known only where the user's file has been run. So the dataset's env spec holds that file's
source, and names `make_users_env` as its entry point. A user's suite is held likewise, for `make_users_suite_env`.
Datasets store those names, so they must never move.
"""

import atexit
import base64
import contextlib
import copy
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ucbros_bench.execution import copies
from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.suite import Suite, built_in_suites
from ucbros_bench.plan.user_code.scan import Source
from ucbros_bench.plan.user_code.snapshot import UserCode, running
from ucbros_gym.core.checks import UsageError

FORMAT = 1


def recoverable_spec(setting: Setting) -> EnvSpec:
    """A spec from which any process can build a setting's env. Any code of the setting's must be `running`."""
    spec = copy.copy(gym.make(setting.env_id, **setting.arguments).spec)
    assert spec is not None
    if setting.code is None:
        return spec
    sources = {}
    for name, (path, text, folders) in setting.code.sources.items():
        sources[name] = {"path": path, "base64": base64.b64encode(text).decode(), "folders": folders}
    code = {"format": FORMAT, "root": setting.code.root, "main": setting.code.main, "sources": sources}
    spec.entry_point = f"{__name__}:make_users_env"
    spec.vector_entry_point = None
    spec.kwargs = {"users_code": code, "users_env_id": setting.env_id, **setting.arguments}
    return spec


def make_users_env(users_code: dict[str, Any], users_env_id: str, **arguments: Any) -> gym.Env[Any, Any]:
    """Run the code that a dataset holds, and make the env that it registers."""
    if users_code["format"] > FORMAT:
        raise UsageError("This dataset's env is newer than this release reads; upgrade ucbros-gym.")
    sources = {}
    for name, stored in users_code["sources"].items():
        folders = None if stored["folders"] is None else tuple(stored["folders"])
        sources[name] = Source(stored["path"], base64.b64decode(stored["base64"]), folders)
    code = UserCode(users_code["root"], users_code["main"], sources)
    contents = {source.path: source.text for source in sources.values() if source.path is not None}
    if not copies.are_here(contents):
        _move_to_copy(code, contents)
    code.search_path = copies.import_folders(code)
    with running([code]):
        env = gym.make(users_env_id, **arguments).unwrapped
    # The env may import more of its modules as it plays.
    sys.path += [folder for folder in code.search_path if folder not in sys.path]
    return env


def recoverable_suite_spec(spec: EnvSpec) -> EnvSpec:
    """A spec of `Suite-v0` that holds a user's suite itself, since its file may be edited or moved."""
    name = spec.kwargs["suite"]
    if name in built_in_suites():
        return spec
    stored = {"table": Suite.read(name).table, "folder": str(Path(name).parent.absolute())}
    entry_point = f"{__name__}:make_users_suite_env"
    return replace(spec, entry_point=entry_point, vector_entry_point=None, kwargs=spec.kwargs | {"suite": stored})


def make_users_suite_env(suite: dict[str, Any], **arguments: Any) -> gym.Env[Any, Any]:
    """Make `Suite-v0` on the suite that a dataset holds. Any files that it names are read from where they were."""
    from ucbros_bench.rl.suite_env import SuiteEnv  # it loads numba

    return SuiteEnv(Suite(suite["table"], Path(suite["folder"])), **arguments)


def _move_to_copy(code: UserCode, contents: dict[str, bytes]) -> None:
    """Run the stored source in place of any that has been edited, but beside whatever data its folder still has."""
    scratch = tempfile.mkdtemp(prefix="ucbros-")
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    copies.write_copy(contents, scratch)
    for folder in {Path(path).parent for path in contents}:
        for entry in folder.glob("*"):
            with contextlib.suppress(OSError):  # the copy has it
                Path(copies.path_in(scratch, str(entry))).symlink_to(entry)
    copies.move_to_copy(code, scratch)
