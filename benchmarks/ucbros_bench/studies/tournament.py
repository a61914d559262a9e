"""Agents bidding against each other."""

import json
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from ucbros_agents import agent_rng
from ucbros_bench.api import RunsFailedError
from ucbros_bench.core import files
from ucbros_bench.core.escaping import csv_text
from ucbros_bench.core.progress import progress
from ucbros_bench.execution.runner import Resources
from ucbros_bench.plan.entrants import Entrant, make_entrant
from ucbros_bench.plan.user_code import check_compatible
from ucbros_bench.play.rounds import play_rounds
from ucbros_bench.report.plotting import new_figure, save, styles
from ucbros_bench.report.stats import t_interval
from ucbros_bench.report.summaries import title_of
from ucbros_bench.report.tables import Table, plus_minus, say
from ucbros_bench.studies.sweep import publish
from ucbros_gym.auction.problem import Feedback, Problem
from ucbros_gym.core.arrays import Observation
from ucbros_gym.core.checks import UsageError
from ucbros_gym.envs.auction.env import bid_index
from ucbros_gym.multiagent import MarketplaceEnv, parallel_env
from ucbros_gym.scoring.ledger import auction_ledger

FORMAT = 1
_MARKER, _KIND = "tournament.json", "ucbros tournament"
_PER_BIDDER = ("total_value", "total_spend", "budget_violation", "ros_violation")


class _Seats:
    """All the agents as one, whose observations, actions and feedback are dicts by bidder.

    Attributes:
        at_turn: the bidder that was called last, and so the one to blame for an error.
    """

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        self._problems = problems
        self._agents: dict[str, Any] = {}
        self.at_turn = ""

    def reset(self, entrants: Sequence[Entrant], rng: np.random.Generator) -> None:
        for name, entrant, own_rng in zip(self._problems, entrants, rng.spawn(len(entrants)), strict=True):
            self.at_turn = name
            self._agents[name] = entrant.build()
            self._agents[name].reset(self._problems[name], own_rng)

    def act(self, observations: Mapping[str, Observation]) -> dict[str, int]:
        actions = {}
        for name, agent in self._agents.items():
            self.at_turn = name
            actions[name] = bid_index(agent.act(observations[name]), len(self._problems[name].bids))
        return actions

    def learn(self, feedbacks: Mapping[str, Feedback]) -> None:
        for name, agent in self._agents.items():
            self.at_turn = name
            agent.learn(feedbacks[name])


class _Marketplace:
    """The many-bidder env with all bidders' feedback in one attribute, as `play_rounds` expects."""

    def __init__(self, env: MarketplaceEnv) -> None:
        self._env = env
        self.step = env.step

    @property
    def last_feedback(self) -> dict[str, Feedback | None]:
        return {name: self._env.last_feedback(name) for name in self._env.possible_agents}


def play_tournament(entrants: Sequence[Entrant], arguments: Mapping[str, Any], seed: int) -> list[dict[str, Any]]:
    """One episode: a row for each seat."""
    env = parallel_env(**arguments)
    seen, _ = env.reset(seed=seed)
    names = env.possible_agents
    totals = {name: {"value": 0.0, "spend": 0.0} for name in names}
    seats = _Seats(env.problems)
    try:
        seats.reset(entrants, agent_rng(seed))
        for _, _, feedbacks in play_rounds(_Marketplace(env), seats, seen, env.problems[names[0]].horizon):
            for name, feedback in feedbacks.items():
                totals[name]["value"] += feedback.value
                totals[name]["spend"] += feedback.spend
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise RunsFailedError(
            f"{seats.at_turn} failed on seed {seed}, at line {frame.lineno} of {frame.filename}: "
            f"{type(error).__name__}: {error}. Try each with `ucbros check-agent`."
        ) from None
    market = {
        "revenue": env.revenue,
        "liquid_welfare": env.liquid_welfare(),
        "optimal_liquid_welfare": env.optimal_liquid_welfare(),
    }
    rows = []
    for seat, (name, entrant) in enumerate(zip(names, entrants, strict=True)):
        problem = env.problems[name]
        # Against rivals who react there is no V, so only the ledger's totals and violations are reported.
        scores = auction_ledger(0.0, problem.budget_rate, problem.ros_target, problem.max_value).score(
            problem.horizon, totals[name]
        )
        rows.append(
            {"seed": seed, "seat": seat, "agent": entrant.label, **{key: scores[key] for key in _PER_BIDDER}, **market}
        )
    return rows


def _tables(frame: pd.DataFrame) -> list[Table]:
    seats = [
        [str(seat), rows["agent"].iloc[0], *(plus_minus(t_interval(rows[key])) for key in _PER_BIDDER)]
        for seat, rows in frame.groupby("seat")
    ]
    once = frame[frame["seat"] == 0]
    market = [plus_minus(t_interval(once[key])) for key in ("revenue", "liquid_welfare", "optimal_liquid_welfare")]
    share = plus_minus(t_interval(once["liquid_welfare"] / once["optimal_liquid_welfare"]), as_percent=True)
    return [
        Table("Bidders: means and 95% intervals", ["seat", "agent", *map(title_of, _PER_BIDDER)], seats, 2),
        Table(
            "The market",
            ["seller's revenue", "liquid welfare", "its optimum", "share of the optimum"],
            [[*market, share]],
            0,
        ),
    ]


def _figure(frame: pd.DataFrame) -> Figure:
    figure, (row,) = new_figure(1, len(_PER_BIDDER), width=2.8, height=1.4 + 0.35 * frame["seat"].nunique())
    style_of, seats = styles(frame["agent"].unique()), [rows for _, rows in frame.groupby("seat")]
    labels = [rows["agent"].iloc[0] for rows in seats]
    for axes, key in zip(row, _PER_BIDDER, strict=True):
        means = [t_interval(rows[key]) for rows in seats]
        errors = [each.high - each.mean for each in means]
        axes.barh(
            range(len(seats)),
            [each.mean for each in means],
            xerr=errors,
            color=[style_of[label].color for label in labels],
        )
        axes.set_yticks(range(len(seats)), labels if axes is row[0] else [""] * len(seats), parse_math=False)
        axes.set(title=title_of(key))
        axes.invert_yaxis()
    return figure


def hold(
    folder: Path, specs: Sequence[str], seeds: Sequence[int], arguments: Mapping[str, Any], resources: Resources
) -> None:
    entrants, arguments = [make_entrant(spec) for spec in specs], {"bidders": len(specs), **arguments}
    problems = parallel_env(**arguments).problems
    if len(problems) != len(entrants):
        raise UsageError(f"There are {len(problems)} bidders and {len(entrants)} agents; give --agent once for each.")
    for entrant, problem in zip(entrants, problems.values(), strict=True):
        if entrant.built_in_name == "oracle":
            raise UsageError("No oracle exists against rivals who react; seat another agent.")
        entrant.check_fits(problem, agent_rng(0))
    check_compatible(entrant.code for entrant in entrants)
    terms = {
        "agents": {seat: [each.label, each.identity] for seat, each in zip(problems, entrants, strict=True)},
        "arguments": arguments,
    }
    files.check_ours(folder, _MARKER)
    if (folder / _MARKER).exists():
        stored = files.parse_versioned(
            files.read_marker(folder, _MARKER), folder / _MARKER, _KIND, FORMAT, "use a new folder"
        )
        if stored.get("terms") != terms or not set(stored.get("seeds", ())) <= set(seeds):
            raise UsageError(f"{folder} holds a tournament with other agents, arguments or seeds; use a new folder.")
    rows = []
    with progress("seeds", len(seeds)) as advance:
        jobs = min(resources.local_jobs(), len(seeds))
        for played in Parallel(jobs, return_as="generator")(
            delayed(play_tournament)(entrants, arguments, seed) for seed in seeds
        ):
            rows += played
            advance(1)
    frame = pd.DataFrame(rows)
    with files.locked(folder):
        files.write_atomically(
            folder / _MARKER,
            json.dumps(
                {"kind": _KIND, "format": FORMAT, "terms": terms, "seeds": seeds, **files.provenance("pettingzoo")},
                indent=1,
            ),
        )
        files.write_atomically(
            folder / "results.csv", frame.assign(agent=frame["agent"].map(csv_text)).to_csv(index=False)
        )
        save(_figure(frame), folder / "tournament.png")
        publish(_tables(frame), folder / "tables.md")
    say(f"results.csv, tables.md and tournament.png are in {folder}")
