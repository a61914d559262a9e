"""Keeping a user's modules apart from those that the caller's process has imported already.

Python keeps one module for each name, and never notices an edit. So `import helper` in a notebook would otherwise
decide which `helper` an agent or an env gets, whatever its file says by then. A worker needs none of this: it is a
new process, and simply imports the code.
"""

import contextlib
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

from ucbros_bench.plan.user_code.origins import is_users_module
from ucbros_gym.core.old_imports import keep_old_names

# The program that is running is the user's too, but it cannot be imported again.
_NEVER_HIDDEN = ("__main__", "__mp_main__")


def attributes_of(module: object) -> dict[str, Any]:
    """`vars`, without making a lazily loaded module load itself. Anything but a module has none."""
    return object.__getattribute__(module, "__dict__") if isinstance(module, ModuleType) else {}


def _is_users(name: str, module: object) -> bool:
    attributes = attributes_of(module)
    file = attributes.get("__file__")
    folders = getattr(attributes.get("__path__"), "_path", None)
    return name not in _NEVER_HIDDEN and is_users_module(name, file if isinstance(file, str) else None, folders)


@contextlib.contextmanager
def only_modules(
    modules: Mapping[str, ModuleType], path: Sequence[str], top_names: Collection[str], keeps_others: bool = False
) -> Iterator[dict[str, ModuleType]]:
    """Within a `with` block, make `modules` the only ones of the user's, and put `path` first on `sys.path`.

    Args:
        top_names: packages and modules to set aside, whoever's they are.
        keeps_others: whether to leave the user's other modules in place, as a live object needs.

    Yields:
        A dict that, after the block, has the user's modules as the block left them.
    """

    def take_out() -> dict[str, ModuleType]:
        taken = {}
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in top_names or (not keeps_others and _is_users(name, module)):
                taken[name] = sys.modules.pop(name)
        return taken

    outer_modules = take_out()
    outer_path = list(sys.path)
    inner_modules: dict[str, ModuleType] = {}
    sys.modules.update(modules)
    sys.path[:0] = path
    try:
        yield inner_modules
    finally:
        inner_modules.update(take_out())
        sys.modules.update(outer_modules)
        sys.path[:] = outer_path


keep_old_names(__name__)
