"""The child's side of a `Worker`: it reads the parent's requests, plays runs, and sends back their outcomes."""

import contextlib
import faulthandler
import os
import pickle
import queue
import sys
import threading
from collections.abc import Sequence
from typing import IO, Any

import ucbros_agents
from ucbros_bench.execution.work import execute, failed_by
from ucbros_bench.execution.worker import Parcel
from ucbros_bench.plan.entrants import Entrant
from ucbros_bench.plan.settings import ScoredEnv
from ucbros_bench.play.play import play_run
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.linear.env import LinearBanditEnv

# The file descriptors of the standard streams.
_STDIN = 0
_STDOUT = 1
_STDERR = 2
# Enough rounds for an agent both to act and to learn, which compiles its kernels.
_WARM_UP_ROUNDS = 2


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[Any]", crash_log: str) -> None:
    """Pass the parent's requests to the main thread, and end the process when the parent closes the pipe or dies.

    This has a thread of its own so that it notices even while a run is being played.
    """
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        with contextlib.suppress(OSError):
            os.unlink(crash_log)
        sys.stdout.flush()
        os._exit(0)  # `sys.exit` would end only this thread


def _unpack(parcel: Parcel) -> Any:
    if parcel.code is not None:
        parcel.code.load()
    return pickle.loads(parcel.content)


def _warm_up(env: ScoredEnv, entrant: Entrant) -> None:
    """Load a saved model, or compile a built-in agent by playing a tiny env, so that a time limit counts only play."""
    entrant.preload()
    if entrant.built_in_name is None:
        return
    agent = ucbros_agents.make(entrant.built_in_name)  # without its options, which may not suit the tiny env
    tiny_env: ScoredEnv
    if isinstance(env, AuctionEnv):
        # The packaged log has a signal, which some agents cannot play without.
        tiny_env = AuctionEnv(scenario="ucbros_gym.envs.auction.replay:Replay", signal="pctr", horizon=_WARM_UP_ROUNDS)
    else:
        tiny_env = LinearBanditEnv(horizon=_WARM_UP_ROUNDS)
    play_run(tiny_env, agent, seed=0)


class _RequestHandler:
    """Answers the parent's two requests, `load` and `run`. It holds one setting and one entrant at a time."""

    def __init__(self, crash_log: IO[str]) -> None:
        self._crash_log = crash_log
        self._env_and_episodes: Any = None
        self._load_error: Exception | None = None

    def load(self, setting: Parcel | None, entrant: Parcel, warm_up: bool) -> None:
        """Unpack what the next runs will play. An error is kept, and given as the outcome of each of those runs.

        Args:
            setting: the setting, or None to keep the last one sent.
            entrant: the entrant.
            warm_up: whether to do the agent's slow loading and compiling here, before a time limit starts.
        """
        if setting is not None:
            # The parcel is kept because the parent will not send it again, even if unpacking it fails.
            self._setting_parcel = setting
            self._env_and_episodes = None
        try:
            if self._env_and_episodes is None:
                self._env_and_episodes = _unpack(self._setting_parcel)
            self._entrant = _unpack(entrant)
            self._load_error = None
            if warm_up:
                env, _ = self._env_and_episodes
                _warm_up(env, self._entrant)
        except Exception as error:
            self._load_error = error

    def run(self, seeds: Sequence[int], limit_seconds: float | None) -> list[RunOutcome]:
        """Play what was last loaded, and return an outcome for each seed.

        Args:
            seeds: a seed for each run.
            limit_seconds: the time allowed for all of them, if any. When it is up, the process writes its traceback
                to the crash log and exits.
        """
        if self._load_error is not None:
            return failed_by(seeds, self._load_error)
        if limit_seconds is not None:
            # Unlike a timer in Python, this fires even while the agent is stuck in compiled code.
            faulthandler.dump_traceback_later(limit_seconds, exit=True, file=self._crash_log)
        env, episodes = self._env_and_episodes
        outcomes = execute(env, episodes, self._entrant, seeds)
        faulthandler.cancel_dump_traceback_later()
        return outcomes


def _take_over_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Move the parent's two pipes off standard input and output, where an agent that reads or prints would spoil them.

    Returns:
        The pipe that requests come from, and the pipe that replies go to.
    """
    requests = os.fdopen(os.dup(_STDIN), "rb")
    replies = os.fdopen(os.dup(_STDOUT), "wb")

    # From here on an agent reads nothing, and what it prints goes to standard error.
    os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
    os.dup2(_STDERR, _STDOUT)

    # The parent learns of this process's death when the reply pipe closes. A process that the agent forks would
    # hold that pipe open, so in such a process it is swapped for standard error.
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: os.dup2(_STDERR, replies.fileno()))
    return requests, replies


def serve(crash_log: str) -> None:
    """Answer the parent's requests until it closes the pipe, at which the process exits. This never returns.

    Args:
        crash_log: the path of the file that gets the traceback if this process crashes or runs out of time.
    """
    requests, replies = _take_over_pipes()
    crash_log_file = open(crash_log, "w")  # noqa: SIM115
    faulthandler.enable(crash_log_file)

    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    listener = threading.Thread(target=_listen, args=(requests, inbox, crash_log), daemon=True)
    listener.start()

    handler = _RequestHandler(crash_log_file)
    while True:
        method, *arguments = inbox.get()
        reply = getattr(handler, method)(*arguments)
        sys.stdout.flush()  # so that nothing the agent printed is lost if this process is killed later
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
