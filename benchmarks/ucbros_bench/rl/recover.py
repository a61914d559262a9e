"""Building a user's own env from a dataset, for Minari's `recover_environment()`.

The id of such an env is known only where the user's file has been run. So the dataset's env spec holds that file's
source, and names `make_users_env` as its entry point. Datasets store that name, so it must never move.
"""

import base64
import copy
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ucbros_bench.plan.settings import Setting
from ucbros_bench.plan.user_code.importer import Source
from ucbros_bench.plan.user_code.snapshot import UserCode, running
from ucbros_gym.core.checks import UsageError

FORMAT = 1


def recoverable_spec(setting: Setting) -> EnvSpec:
    """A spec from which any process can build a setting's env. Any code of the setting's must be `running`.

    Args:
        setting: the env that a dataset is collected on.
    """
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
    """Run the code that a dataset holds, and make the env that it registers.

    Args:
        users_code: that code, as `recoverable_spec` stored it.
        users_env_id: the env's id.
        **arguments: the env's arguments.
    """
    if users_code["format"] > FORMAT:
        raise UsageError("This dataset's env is newer than this release reads; upgrade ucbros-gym.")
    sources = {}
    for name, stored in users_code["sources"].items():
        folders = None if stored["folders"] is None else tuple(stored["folders"])
        sources[name] = Source(stored["path"], base64.b64decode(stored["base64"]), folders)
    code = UserCode(users_code["root"], users_code["main"], sources)
    with running([code]):
        env = gym.make(users_env_id, **arguments).unwrapped
    code.stay_importable()
    return env
