"""Speed and memory, as ratios measured in one run: `python benchmarks/scripts/speed.py [PART ...]`.

The two sides of each ratio are timed in turn several times, and the fastest of each counts.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
import gymnasium as gym
import numpy as np
import pyarrow as pa
import pyarrow.csv
from scipy.optimize import linprog

import ucbros_agents
import ucbros_gym
from ucbros_bench import evaluate
from ucbros_bench.plan.settings import make_setting
from ucbros_bench.play.play import play_run
from ucbros_bench.report.tables import Table, number

Job = Callable[[], object]


class Ratio(NamedTuple):
    what: str
    detail: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    def row(self) -> list[str]:
        if self.at_least is None and self.at_most is None:
            return [self.what, self.detail, number(self.value), "", ""]
        target = f">= {self.at_least:,g}" if self.at_most is None else f"<= {self.at_most:,g}"
        met = (self.at_least or -np.inf) <= self.value <= (self.at_most or np.inf)
        return [self.what, self.detail, number(self.value), target, "met" if met else "MISSED"]


def fastest(*jobs: Job, repeats: int = 5) -> list[float]:
    seconds = np.full(len(jobs), np.inf)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            seconds[index] = min(seconds[index], time.perf_counter() - start)
    return [float(each) for each in seconds]


def against(first: float, second: float, unit: str = "s") -> str:
    scale = {"ns": 1e9, "us": 1e6, "s": 1, "MB": 1e-6}[unit]
    return f"{number(first * scale)} and {number(second * scale)} {unit}"


def peak_memory(code: str) -> float:
    """Of a new Python process, in bytes."""
    report = "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    return 1024 * float(subprocess.check_output([sys.executable, "-c", f"{code}\n{report}"]))


def command(*arguments: object) -> Job:
    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            line = [sys.executable, "-m", "ucbros_bench", *map(str, arguments), "--out", folder]
            subprocess.run(line, check=True, capture_output=True)

    return run


def _run(agent: Any, env: str, horizon: int, **arguments: Any) -> Job:
    setting = make_setting(env, {"horizon": horizon, **arguments})
    return lambda: play_run(setting.env, ucbros_agents.make(agent) if isinstance(agent, str) else agent, 0)


def agents() -> Iterator[Ratio]:
    oracle: Any = make_setting("Paper", {}).env.oracle
    rows, rounds, calls = np.array([oracle.payment, oracle.payment - oracle.bid_value]), 2_000_000, 200

    def solve() -> None:
        for _ in range(calls):
            linprog(-oracle.bid_value, rows, [0.4, 0], np.ones((1, 4)), [1])

    lp, ours = np.divide(fastest(solve, _run("ucb-ros", "Paper", rounds)), [calls, rounds])
    yield Ratio("linprog call / ucb-ros round, 4 bids", against(lp, ours, "ns"), lp / ours, at_least=5000)
    times = {}
    for bids, rounds in ((4, 200_000), (21, 200_000), (1001, 50_000)):
        jobs = (_run(agent, "SecondPrice", rounds, bids=bids) for agent in ("paced-ros", "ucb-ros"))
        paced, times[bids] = np.divide(fastest(*jobs), rounds)
        yield Ratio(
            f"paced-ros round / ucb-ros round, {bids:,} bids",
            against(paced, times[bids], "ns"),
            paced / times[bids],
            at_most=3,
        )
    yield Ratio(
        "ucb-ros round, 1,001 bids / 21 bids",
        against(times[1001], times[21], "ns"),
        times[1001] / times[21],
        at_most=round(1001 / 21, 1),
    )
    code = "import ucbros_bench; ucbros_bench.evaluate('ucb-ros', 'Paper', 1, jobs=1, progress=False, horizon={})"
    long, short = (peak_memory(code.format(horizon)) for horizon in (20_000_000, 2_000_000))
    yield Ratio("peak memory, T = 20,000,000 / 2,000,000", against(long, short, "MB"), long / short, at_most=1.2)


def _steps(env: Any, actions: Sequence[Any]) -> Job:
    def single() -> None:
        for action in actions:
            if env.step(action)[2]:
                env.reset()

    def vector() -> None:
        for action in actions:
            env.step(action)

    env.reset(seed=0)
    return vector if isinstance(env, gym.vector.VectorEnv) else single


def envs() -> Iterator[Ratio]:
    rng, ids = np.random.default_rng(0), ("CartPole-v1", "UCBRoS/Paper-v0", "UCBRoS/SecondPrice-v0")
    # Whole episodes, so that resets and the drawing of every auction count.
    for copies, steps, target in ((None, 50_000, 3), (1024, 10_001, 1)):
        made: list[Any] = [gym.make(each) if copies is None else gym.make_vec(each, copies) for each in ids]
        jobs = []
        for env in made:
            count = (env.action_space if copies is None else env.single_action_space).n
            drawn = (
                rng.integers(count, size=steps).tolist()
                if copies is None
                else [*rng.integers(count, size=(64, copies))]
            )
            jobs.append(_steps(env, (drawn * steps)[:steps] if copies else drawn))
        cart_pole, *ours = np.divide(fastest(*jobs), steps)
        for name, seconds in zip(("Paper", "SecondPrice"), ours, strict=True):
            what = f"CartPole step / {name} step" + (f", {copies:,} copies" if copies else "")
            yield Ratio(
                what, against(cart_pole, seconds, "us"), cart_pole / seconds, target if name == "Paper" else None
            )


class DoNothing:
    def reset(self, problem: Any, rng: Any) -> None:
        pass

    def act(self, observation: Any) -> int:
        return 1

    def learn(self, feedback: Any) -> None:
        pass


def runner() -> Iterator[Ratio]:
    rounds = 100_000
    bare, scored = np.divide(
        fastest(_steps(gym.make("UCBRoS/Paper-v0", horizon=rounds), [1] * rounds), _run(DoNothing(), "Paper", rounds)),
        rounds,
    )
    yield Ratio("bare step / do-nothing Python agent's round", against(bare, scored, "us"), bare / scored, at_least=0.6)
    long = (
        "run",
        "--env",
        "SecondPrice",
        "--agent",
        "ucb-ros",
        "--agent",
        "paced-ros",
        "--horizon",
        2_000_000,
        "--seeds",
        50,
    )
    one, two = fastest(command(*long, "--jobs", 1), command(*long, "--jobs", 2), repeats=1)
    yield Ratio("a long suite, 1 job / 2 jobs", against(one, two), one / two, at_least=1.7)

    def stored(seeds: int) -> Job:
        def run() -> None:
            with tempfile.TemporaryDirectory() as folder:
                evaluate("ucb-ros", "Paper", seeds, horizon=100, out=folder, jobs=1, progress=False)

        return run

    many, few = fastest(stored(3000), stored(300), repeats=3)
    yield Ratio("3,000 stored runs / 300", against(many, few), many / few, at_most=11)
    (quick,) = fastest(command("run", "--suite", "quick"), repeats=1)
    yield Ratio("seconds for the suite `quick`", "", quick, at_most=60)


def logs() -> Iterator[Ratio]:
    rng, seconds, memory = np.random.default_rng(0), {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (1_000_000, 10_000_000):
            path = Path(folder, f"{rows}.csv")
            columns = {
                "click": rng.integers(2, size=rows),
                "price": rng.integers(300, size=rows),
                "value": rng.random(rows).round(6),
            }
            pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))

            def read(path: Path = path) -> None:
                os.utime(path)  # or the parsed log would be reused
                ucbros_gym.read_log(path)

            seconds[rows], library = fastest(read, lambda path=path: pyarrow.csv.read_csv(path), repeats=3)  # type: ignore[misc]
            memory[rows] = peak_memory(f"import ucbros_gym; ucbros_gym.read_log({str(path)!r})")
    long, short = seconds[10_000_000], seconds[1_000_000]
    yield Ratio("read_log / pyarrow's read_csv, 10,000,000 rows", against(long, library), long / library, at_most=2)
    yield Ratio("read_log time, 10,000,000 rows / 1,000,000", against(long, short), long / short, at_most=12)
    long, short = memory[10_000_000], memory[1_000_000]
    yield Ratio(
        "read_log peak memory, 10,000,000 rows / 1,000,000", against(long, short, "MB"), long / short, at_most=12
    )


def training() -> Iterator[Ratio]:
    import cProfile
    import pstats

    import torch

    from ucbros_bench.rl import train

    torch.set_num_threads(1)
    job = train.Job("ppo", "UCBRoS/Random-v0", {}, 0, "lagrangian", {}, 1)
    model = train.new_model(job, train.make_env(job, make_setting(job.env, {}), 0))
    model.learn(1)
    with cProfile.Profile() as profile:
        model.learn(512_000, reset_num_timesteps=False)
    timings: Any = pstats.Stats(profile)
    # VecEnv.step is the outermost call into the env: it covers every wrapper, normalisation included.
    env = max(entry[3] for (file, _, name), entry in timings.stats.items() if name == "step" and "base_vec_env" in file)
    yield Ratio(
        "env and wrappers / all of PPO's training, by profile",
        against(env, timings.total_tt),
        env / timings.total_tt,
        at_most=0.15,
    )


PARTS = {part.__name__: part for part in (agents, envs, runner, logs, training)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    rows = []
    for name in parts or PARTS:
        print(f"Measuring {name} ...", file=sys.stderr)
        rows += [ratio.row() for ratio in PARTS[name]()]
    Table("Speed and memory", ["ratio", "measured", "value", "target", ""], rows, 2).print()


if __name__ == "__main__":
    main()
