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

# The version of `tournament.json`.
FORMAT = 1
_MARKER = "tournament.json"
_KIND = "ucbros tournament"
# The columns of `results.csv` that describe one bidder, and those that describe the market and repeat in every seat.
_BIDDER_COLUMNS = ("total_value", "total_spend", "budget_violation", "ros_violation")
_MARKET_COLUMNS = ("revenue", "liquid_welfare", "optimal_liquid_welfare")


class _Seats:
    """All the agents as one, whose observations, actions and feedback are dicts by bidder.

    Args:
        problems: each bidder's problem, in the order of the seats.

    Attributes:
        at_turn: the bidder that was called last, and so the one to blame for an error.
    """

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        self._problems = problems
        self._agents: dict[str, Any] = {}
        self.at_turn = ""

    def reset(self, entrants: Sequence[Entrant], rng: np.random.Generator) -> None:
        """Build a fresh agent for each seat, and start its episode.

        Args:
            entrants: one for each seat, in order.
            rng: the generator from which each agent's own is spawned.
        """
        own_rngs = rng.spawn(len(entrants))
        for bidder, entrant, own_rng in zip(self._problems, entrants, own_rngs, strict=True):
            self.at_turn = bidder
            self._agents[bidder] = entrant.build()
            self._agents[bidder].reset(self._problems[bidder], own_rng)

    def act(self, observations: Mapping[str, Observation]) -> dict[str, int]:
        """Each bidder's bid index. It is checked here, so that a bad one is blamed on the right bidder.

        Args:
            observations: what each bidder sees.
        """
        actions = {}
        for bidder, agent in self._agents.items():
            self.at_turn = bidder
            action = agent.act(observations[bidder])
            actions[bidder] = bid_index(action, len(self._problems[bidder].bids))
        return actions

    def learn(self, feedbacks: Mapping[str, Feedback]) -> None:
        """Let each agent learn from the round.

        Args:
            feedbacks: what each bidder is told of it.
        """
        for bidder, agent in self._agents.items():
            self.at_turn = bidder
            agent.learn(feedbacks[bidder])


class _Marketplace:
    """The many-bidder env with all bidders' feedback in one attribute, as `play_rounds` expects."""

    def __init__(self, env: MarketplaceEnv) -> None:
        self._env = env
        self.step = env.step

    @property
    def last_feedback(self) -> dict[str, Feedback | None]:
        """What each bidder is told of the round just played."""
        return {bidder: self._env.last_feedback(bidder) for bidder in self._env.possible_agents}


def _play_episode(env: MarketplaceEnv, entrants: Sequence[Entrant], seed: int) -> dict[str, dict[str, float]]:
    """Play one episode, and return each bidder's total value and spend."""
    observations, _ = env.reset(seed=seed)
    bidders = env.possible_agents
    horizon = env.problems[bidders[0]].horizon  # All bidders have the same.
    totals = {bidder: {"value": 0.0, "spend": 0.0} for bidder in bidders}
    seats = _Seats(env.problems)
    try:
        seats.reset(entrants, agent_rng(seed))
        for _, _, feedbacks in play_rounds(_Marketplace(env), seats, observations, horizon):
            for bidder, feedback in feedbacks.items():
                totals[bidder]["value"] += feedback.value
                totals[bidder]["spend"] += feedback.spend
    except (Exception, SystemExit) as error:
        raised_at = traceback.extract_tb(error.__traceback__)[-1]
        raise RunsFailedError(
            f"{seats.at_turn} failed on seed {seed}, at line {raised_at.lineno} of {raised_at.filename}: "
            f"{type(error).__name__}: {error}. Try each with `ucbros check-agent`."
        ) from None
    return totals


def _bidder_scores(problem: Problem, totals: Mapping[str, float]) -> dict[str, float]:
    """A bidder's totals and violations. Against rivals who react there is no V, and so no regret or shortfall."""
    ledger = auction_ledger(
        optimum=0.0, budget_rate=problem.budget_rate, ros_target=problem.ros_target, max_value=problem.max_value
    )
    scores = ledger.score(problem.horizon, totals)
    return {column: scores[column] for column in _BIDDER_COLUMNS}


def play_tournament(entrants: Sequence[Entrant], arguments: Mapping[str, Any], seed: int) -> list[dict[str, Any]]:
    """Play one episode in which agents bid against each other.

    Args:
        entrants: the agent in each seat, in order.
        arguments: the arguments of `parallel_env`, which must give as many bidders as there are entrants.
        seed: seeds both the env and the agents.

    Returns:
        A row of `results.csv` for each seat: that bidder's totals and violations, and the market's revenue and welfare.

    Raises:
        RunsFailedError: if an agent raises an error, exits or gives a bad action.
    """
    env = parallel_env(**arguments)
    totals = _play_episode(env, entrants, seed)
    market_scores = {
        "revenue": env.revenue,
        "liquid_welfare": env.liquid_welfare(),
        "optimal_liquid_welfare": env.optimal_liquid_welfare(),
    }
    rows = []
    for seat, (bidder, entrant) in enumerate(zip(env.possible_agents, entrants, strict=True)):
        bidder_scores = _bidder_scores(env.problems[bidder], totals[bidder])
        rows.append({"seed": seed, "seat": seat, "agent": entrant.label, **bidder_scores, **market_scores})
    return rows


def _bidders_table(frame: pd.DataFrame) -> Table:
    rows = []
    for seat, runs in frame.groupby("seat"):
        agent = runs["agent"].iloc[0]
        means = [plus_minus(t_interval(runs[column])) for column in _BIDDER_COLUMNS]
        rows.append([str(seat), agent, *means])
    headers = ["seat", "agent", *map(title_of, _BIDDER_COLUMNS)]
    return Table("Bidders: means and 95% intervals", headers, rows, text_columns=2)


def _market_table(frame: pd.DataFrame) -> Table:
    # Every seat's row repeats the market's figures, so one seat's rows give each episode once.
    episodes = frame[frame["seat"] == 0]
    row = [plus_minus(t_interval(episodes[column])) for column in _MARKET_COLUMNS]
    share_of_optimum = episodes["liquid_welfare"] / episodes["optimal_liquid_welfare"]
    row.append(plus_minus(t_interval(share_of_optimum), as_percent=True))
    headers = ["seller's revenue", "liquid welfare", "its optimum", "share of the optimum"]
    return Table("The market", headers, [row], text_columns=0)


def _figure(frame: pd.DataFrame) -> Figure:
    """A panel for each of a bidder's scores, with a bar for each seat."""
    runs_by_seat = [runs for _, runs in frame.groupby("seat")]
    seat_count = len(runs_by_seat)
    agents = [runs["agent"].iloc[0] for runs in runs_by_seat]
    style_of = styles(frame["agent"].unique())
    colours = [style_of[agent].color for agent in agents]

    figure, grid = new_figure(columns=len(_BIDDER_COLUMNS), width=2.8, height=1.4 + 0.35 * seat_count)
    for axes, column in zip(grid.flat, _BIDDER_COLUMNS, strict=True):
        estimates = [t_interval(runs[column]) for runs in runs_by_seat]
        means = [estimate.mean for estimate in estimates]
        half_widths = [estimate.high - estimate.mean for estimate in estimates]
        axes.barh(range(seat_count), means, xerr=half_widths, color=colours)
        is_leftmost = axes is grid[0, 0]
        labels = agents if is_leftmost else [""] * seat_count
        axes.set_yticks(range(seat_count), labels, parse_math=False)  # A user's label may hold dollar signs.
        axes.set(title=title_of(column))
        axes.invert_yaxis()
    return figure


def _check_entrants(entrants: Sequence[Entrant], problems: Mapping[str, Problem]) -> None:
    """Refuse agents that cannot take these seats, before anything is played."""
    if len(problems) != len(entrants):
        raise UsageError(f"There are {len(problems)} bidders and {len(entrants)} agents; give --agent once for each.")
    for entrant, problem in zip(entrants, problems.values(), strict=True):
        if entrant.built_in_name == "oracle":
            raise UsageError("No oracle exists against rivals who react; seat another agent.")
        entrant.check_fits(problem, agent_rng(0))
    check_compatible(entrant.code for entrant in entrants)


def _check_folder(folder: Path, terms: Mapping[str, Any], seeds: Sequence[int]) -> None:
    """Refuse a folder if writing this tournament there would lose anything that it holds."""
    files.check_ours(folder, _MARKER)
    path = folder / _MARKER
    if not path.exists():
        return
    content = files.read_marker(folder, _MARKER)
    stored = files.parse_versioned(content, path, kind=_KIND, newest=FORMAT, remedy="use a new folder")
    stored_seeds = stored.get("seeds", ())
    if stored.get("terms") != terms or not set(stored_seeds).issubset(seeds):
        raise UsageError(f"{folder} holds a tournament with other agents, arguments or seeds; use a new folder.")


def _play_seeds(
    entrants: Sequence[Entrant], arguments: Mapping[str, Any], seeds: Sequence[int], resources: Resources
) -> pd.DataFrame:
    """A row for each seat on each seed."""
    rows = []
    with progress("seeds", len(seeds)) as advance:
        jobs = min(resources.local_jobs(), len(seeds))
        tasks = (delayed(play_tournament)(entrants, arguments, seed) for seed in seeds)
        for episode_rows in Parallel(n_jobs=jobs, return_as="generator")(tasks):
            rows += episode_rows
            advance(1)
    return pd.DataFrame(rows)


def _write_results(folder: Path, terms: Mapping[str, Any], seeds: Sequence[int], frame: pd.DataFrame) -> None:
    with files.locked(folder):
        marker = {"kind": _KIND, "format": FORMAT, "terms": terms, "seeds": seeds, **files.provenance("pettingzoo")}
        files.write_atomically(folder / _MARKER, json.dumps(marker, indent=1))
        # A spreadsheet must not take an agent's label for a formula.
        escaped = frame.assign(agent=frame["agent"].map(csv_text))
        files.write_atomically(folder / "results.csv", escaped.to_csv(index=False))
        save(_figure(frame), folder / "tournament.png")
        publish([_bidders_table(frame), _market_table(frame)], folder / "tables.md")


def hold(
    folder: Path, specs: Sequence[str], seeds: Sequence[int], arguments: Mapping[str, Any], resources: Resources
) -> None:
    """Hold a tournament, print its tables, and save them with its rows and its figure.

    Args:
        folder: where to save. If it holds the same tournament on some of these seeds, all are played again and its
            files are overwritten. Any other folder that holds files is refused.
        specs: the agent in each seat, as for `--agent`.
        seeds: one for each episode.
        arguments: the arguments of `parallel_env`. By default there is a bidder for each spec.
        resources: gives the number of local processes.
    """
    entrants = [make_entrant(spec) for spec in specs]
    env_arguments = {"bidders": len(specs), **arguments}
    problems = parallel_env(**env_arguments).problems
    _check_entrants(entrants, problems)

    seated = {bidder: [entrant.label, entrant.identity] for bidder, entrant in zip(problems, entrants, strict=True)}
    terms = {"agents": seated, "arguments": env_arguments}
    _check_folder(folder, terms, seeds)

    frame = _play_seeds(entrants, env_arguments, seeds, resources)
    _write_results(folder, terms, seeds, frame)
    say(f"results.csv, tables.md and tournament.png are in {folder}")
