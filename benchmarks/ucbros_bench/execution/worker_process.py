"""The child's side of a `Worker`."""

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
from ucbros_bench.play.play import play_run
from ucbros_bench.storage.outcome import RunOutcome
from ucbros_gym.envs.auction.env import AuctionEnv
from ucbros_gym.envs.linear.env import LinearBanditEnv


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[Any]", crash_log: str) -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:  # the parent has finished, or was killed: leave at once, even in mid-run
        with contextlib.suppress(OSError):
            os.unlink(crash_log)
        sys.stdout.flush()
        os._exit(0)


def _unpack(parcel: Parcel) -> Any:
    if parcel.code is not None:
        parcel.code.load()
    return pickle.loads(parcel.content)


def _warm_up(env: Any, entrant: Entrant) -> None:
    """Load a saved model, or compile a built-in's kernels by playing two rounds."""
    entrant.preload()
    if entrant.built_in_name is not None:
        agent = ucbros_agents.make(entrant.built_in_name)  # its options may not suit the small env
        small = AuctionEnv(scenario="ucbros_gym.envs.auction.replay:Replay", signal="pctr", horizon=2)
        play_run(small if isinstance(env, AuctionEnv) else LinearBanditEnv(horizon=2), agent, 0)


class _Desk:
    """Answers the parent's two requests. It holds one setting and one entrant at a time."""

    def __init__(self, log: IO[str]) -> None:
        self._log = log
        self._setting: Any = None
        self._error: Exception | None = None

    def load(self, setting: Parcel | None, entrant: Parcel, warm_up: bool) -> None:
        if setting is not None:
            self._parcel, self._setting = setting, None
        try:
            self._setting = self._setting or _unpack(self._parcel)
            self._entrant, self._error = _unpack(entrant), None
            if warm_up:
                _warm_up(self._setting[0], self._entrant)
        except Exception as error:
            self._error = error

    def run(self, seeds: Sequence[int], limit: float | None) -> list[RunOutcome]:
        if self._error is not None:
            return failed_by(seeds, self._error)
        if limit:
            faulthandler.dump_traceback_later(limit, exit=True, file=self._log)
        env, episodes = self._setting
        outcomes = execute(env, episodes, self._entrant, seeds)
        faulthandler.cancel_dump_traceback_later()
        return outcomes


def serve(crash_log: str) -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # An agent that prints or reads must not touch the two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if hasattr(os, "register_at_fork"):  # a child of the agent that held this pipe would hide our death
        os.register_at_fork(after_in_child=lambda: os.dup2(2, replies.fileno()))
    log = open(crash_log, "w")  # noqa: SIM115
    faulthandler.enable(log)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, crash_log), daemon=True).start()
    desk = _Desk(log)
    while True:
        verb, *request = inbox.get()
        reply = getattr(desk, verb)(*request)
        sys.stdout.flush()
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
