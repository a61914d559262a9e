"""The Python forms of `ucbros run` and `ucbros report`, and of reading their folder."""

import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from ucbros_bench.execution.runner import Resources, check_matches, run_matches
from ucbros_bench.plan.entrants import Entrant, make_entrant
from ucbros_bench.plan.match import seed_list, warn_of_unranked_settings
from ucbros_bench.plan.suite import Overrides, Suite
from ucbros_bench.plan.tuning import advice_on_tuning
from ucbros_bench.plan.wrapping import Wrap, checked_wrappers
from ucbros_bench.storage.reference import without_later_trainings
from ucbros_bench.storage.results import Results
from ucbros_bench.storage.shipped import planned_with_rivals
from ucbros_bench.storage.store import open_store, read_store
from ucbros_gym.core import checks
from ucbros_gym.core.checks import UsageError, brief

if TYPE_CHECKING:
    import pandas as pd

    from ucbros_bench.report.ranking import Ranking
    from ucbros_bench.report.writer import Report

_DEFAULT_ENV = "UCBRoS/Paper-v0"

Folder = str | os.PathLike[str]
Source: TypeAlias = "pd.DataFrame | Folder | Sequence[Folder]"


class RunsFailedError(UsageError):
    """Some runs failed. This is raised only once all the other runs have finished.

    Attributes:
        results: the table that `evaluate` would have returned. A failed run has one row, with its `error`.
    """

    results: "pd.DataFrame"


def _make_entrants(agent: Any) -> list[Entrant]:
    """The entrants for one agent, a list or tuple of agents, or a dict of agents or of such lists by label."""
    if isinstance(agent, Mapping):
        entrants = []
        for label, given in agent.items():
            members = given if isinstance(given, list | tuple) else [given]
            if not members:
                raise UsageError(f"The list for {label!r} is empty; give an agent for each of its training seeds.")
            entrants += [make_entrant(member, label=label) for member in members]
        return entrants
    if isinstance(agent, list | tuple):
        return [make_entrant(member) for member in agent]
    return [make_entrant(agent)]


def _suites_of(envs: str | Sequence[str] | None, suite: Folder | Sequence[Folder] | None) -> dict[str | None, Suite]:
    """The named suites by those names, or else one with no name or agents that holds these envs."""
    if suite is not None:
        if envs is not None:
            raise UsageError("Give either env_id or suite, since a suite names its own envs.")
        given: Any = suite if isinstance(suite, list | tuple) else [suite]
        if not given or not all(isinstance(name, str | os.PathLike) for name in given):
            raise UsageError(f"Name a suite, such as 'unseen', or its file, or a list of those; not {brief(suite)}.")
        return {name: Suite.read(name) for name in map(os.fspath, given)}
    if envs is None:
        envs = _DEFAULT_ENV
    names = list(envs) if isinstance(envs, list | tuple) else [envs]
    if not names or not all(isinstance(name, str) for name in names):
        raise UsageError(f"Name an env by its id, such as {_DEFAULT_ENV!r}, or give a list of ids; not {brief(envs)}.")
    return {None: Suite({"envs": names})}


def _raise_if_any_failed(results: Results) -> None:
    failures = results.failures()
    if not failures:
        return
    first = failures[0]
    run_count = len(results.runs) - len(results.shipped)
    error = RunsFailedError(
        f"{len(failures)} of {run_count} runs failed. The first, {first.agent} on seed {first.key.seed}:\n"
        f"{first.outcome.traceback}"
    )
    error.results = without_later_trainings(results.frame())
    raise error


def evaluate(
    agent: Any = (),
    env_id: str | Sequence[str] | None = None,
    seeds: int | Iterable[int] | None = None,
    *,
    suite: Folder | Sequence[Folder] | None = None,
    rivals: bool = True,
    reference: bool = False,
    tuning: bool = False,
    wrappers: Sequence[Wrap] = (),
    episodes: int | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    progress: bool = True,
    **env_kwargs: Any,
) -> "pd.DataFrame":
    """Score agents against the exact optimum. On any one seed, all of them meet the same auctions.

    Args:
        agent: a spec as for `--agent`, such as `paced-ros:margin=0.02`; a `Policy`, a `PeriodPolicy` or its class;
            a function of the observation, or a `batched` one; anything with SB3's `predict`; a `steered` policy; a list
            of these, or a dict of them by label. A list in that dict holds one method's training seeds, which get one
            row on the leaderboard.
        env_id: the env to play, or a list of envs. The default, `Paper`, is short for `UCBRoS/Paper-v0`, and
            `my_file.py:Mine/Market-v0` names an env that a file of yours registers.
        seeds: the seeds themselves, or a count of seeds from 0 up; by default the suite's, or 20. Each agent plays
            one run on each seed.
        suite: a suite's name or file, or a list of them, in place of `env_id`. Its own agents play too. A run that an
            agent refuses there, by raising `UsageError` from `reset`, scores 100% and is no failure.
        rivals: set this to false to leave the suite's own agents out.
        reference: set this to play only your agents, and return the suite's shipped scores on the same seeds with
            theirs. Those rows have `shipped` true. The settings must be the suite's own. A shipped policy has all its
            training seeds if you pool some too or play `shifted`, and else only its first.
        tuning: set this to play the suite's tuning seeds, from 1,000,000 up, so that its own stay unseen. Where the
            suite has shipped scores, this implies `reference`, unless `rivals` is false.
        wrappers: those that your agents were trained behind, the innermost first: classes, or functions from an env to
            an env. Scores come from the bare env. Built-in agents, folders from `ucbros train`, and agents that bid
            only by the period are not wrapped. For a `steered` policy, they go around the spaces of `Suite-v0`.
        episodes: episodes in each run; by default the suite's, or 1. An agent with `next_episode` keeps what it
            learnt between them, unless each has a new market.
        out: a results folder to save in. Runs that it already holds are not played again, unless they failed or
            the agent is a live object. By default nothing is saved.
        jobs: how many local processes to use. By default live objects run in this process, and the rest on all
            cores where that pays.
        scheduler: the address of a Dask scheduler, to play on its cluster instead of this machine.
        timeout: seconds allowed for each run. A run that takes longer fails.
        progress: whether to show progress on standard error.
        **env_kwargs: the env's arguments, such as `horizon` or `budget_rate`.

    Returns:
        The rows of `results.csv` for these runs, one for each episode of each run. `env`, `setting`, `agent`, `seed`
        and `episode` say which it is, with `training_seed` for a trained policy: its place in its label's list.
        `suite` names any suite. The scores include `steady_shortfall`, `regret` and the violations;
        `docs/score.md` defines them. `leaderboard` ranks the rows, and `show_report` draws them.

    Raises:
        RunsFailedError: some runs failed. Its `results` holds every row.
        UsageError: an agent, the env or the folder cannot be used.
    """
    if not checks.flag("rivals", rivals) and suite is None:
        raise UsageError("rivals=False leaves out a suite's own agents; give a suite, or drop it.")
    single_wrappers = checked_wrappers(wrappers)
    entrants = [entrant.behind(single_wrappers) for entrant in _make_entrants(agent)]
    resources = Resources(jobs=jobs, scheduler=scheduler, timeout=timeout, progress=progress)
    if seeds is not None:
        listed = seed_list(seeds)
        seeds = listed if isinstance(seeds, Iterable) else len(listed)
    overrides = Overrides(entrants, env_kwargs, seeds, episodes=episodes, rivals=rivals)
    matches, about, shipped = planned_with_rivals(
        _suites_of(env_id, suite), overrides, checks.flag("reference", reference), checks.flag("tuning", tuning)
    )
    check_matches(matches)
    warn_of_unranked_settings(matches)
    if progress and (advice := advice_on_tuning(matches, flag="tuning=True")):
        print(advice, file=sys.stderr)
    if out is None:
        results, _ = run_matches(matches, resources, store=None, shipped=shipped)
    else:
        with open_store(Path(out)) as store:
            results, _ = run_matches(matches, resources, store, about, shipped)
    _raise_if_any_failed(results)
    return without_later_trainings(results.frame())


def load(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """Read the scores in a results folder, from every command that was run on it.

    Args:
        folder: what was given as `out` to `evaluate`, or as `--out` to `ucbros run`.

    Returns:
        The rows of `results.csv`, one for each episode of each run, as `evaluate` returns them. A failed run has one
        row, with its `error` and no scores. So has a refused run, but its `steady_shortfall` is 1.

    Raises:
        UsageError: the folder holds no results, is damaged, or is from a newer release.
    """
    return without_later_trainings(read_store(Path(folder)).all_results().frame())


def load_curves(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """Read how the totals and scores in a results folder grew over each episode.

    Args:
        folder: what was given as `out` to `evaluate`, or as `--out` to `ucbros run`.

    Returns:
        Up to 50 rows for each episode, at evenly spaced rounds. `setting`, `agent`, `seed`, `episode` and `round` say
        which row it is. The other columns hold the totals, regret, violations and shortfall after that many rounds,
        to six significant digits. A run that failed, was refused or is shipped has no rows.

    Raises:
        UsageError: the folder holds no results, is damaged, or is from a newer release.
    """
    return read_store(Path(folder)).results.curves()


def _read(source: Source) -> tuple[Results, list[dict[str, Any]], Path | None]:
    """The runs in some rows or folders, and for one folder the commands that made them and its path."""
    import pandas as pd

    from ucbros_bench.storage.joining import joined
    from ucbros_bench.storage.rows import results_of

    if isinstance(source, pd.DataFrame):
        return results_of(source), [], None
    folders: Any = source if isinstance(source, list | tuple) else [source]
    if not folders or not all(isinstance(folder, str | os.PathLike) for folder in folders):
        raise UsageError(f"Give the rows that evaluate() returns, or results folders; not {brief(source)}.")
    if len(folders) > 1:
        return joined([Path(folder) for folder in folders]), [], None
    store = read_store(Path(folders[0]))
    return store.all_results(), store.history, store.folder


def leaderboard(rows: Source, *more_folders: Folder) -> "pd.DataFrame":
    """Rank agents as the report does. A warning names any setting that is left out, or scored by plain shortfall.

    Args:
        rows: what `evaluate` or `load` returned, perhaps filtered or joined with `pandas.concat`; or a results folder,
            or a list of folders.
        *more_folders: other results folders, to rank together with the first.

    Returns:
        A row for each `agent`, best first. Its `rank` is one plus the number of agents that surely beat it, and is
        empty where its `note` says why. `score` is what agents are ranked by, and `low` and `high` are its 95%
        interval. `kept` is the share of its runs that kept both constraints to within 1%. The score is the
        `steady_shortfall`, unless some runs lack that; `shortfall` is the plain one. All are shares, so 0.01 is 1%.
        The `note` also says whether an agent refused any runs, and whether its scores are shipped. A label that pools
        training seeds has their mean score, and its interval and rank allow for the luck of training too.
        Each `suite` is ranked apart, so an agent has a row for each. Settings of no suite are ranked together.

    Raises:
        UsageError: the rows are empty, lack a column or have two results for one run; or the folder cannot be read.
    """
    from ucbros_bench.report.ranking import Ranking
    from ucbros_bench.report.summaries import Summary

    folders: Any = [rows, *more_folders]
    results, _, _ = _read(folders if more_folders else rows)
    rankings = [Ranking(Summary(own)) for own in results.by_suite()]
    return _joined_frames([(ranking, ranking.frame()) for ranking in rankings])


def _joined_frames(frames: Sequence[tuple["Ranking", "pd.DataFrame"]]) -> "pd.DataFrame":
    """Each suite's frame under the last, with a column that names it. This gives each ranking's warnings too."""
    import pandas as pd

    from ucbros_bench.report.comparing.side_by_side import suite_name

    for ranking, _ in frames:
        for caveat in ranking.caveats():
            warnings.warn(caveat if len(frames) == 1 else f"{suite_name(ranking)}: {caveat}", stacklevel=3)
    return pd.concat([frame.assign(suite=ranking.summary.suite) for ranking, frame in frames], ignore_index=True)


def compare(rows: Source, a: str, b: str) -> "pd.DataFrame":
    """Measure the gap between two agents, paired on the seeds that both have. It warns as `leaderboard` does.

    Args:
        rows: as for `leaderboard`.
        a: one agent's label.
        b: the other's.

    Returns:
        A row whose `setting` is "all", for the mean over the settings, and then one for each setting. `gap` is the
        score of `a` less that of `b`, so it is below 0 where `a` did better. `low` and `high` are its 95% interval,
        which allows for the markets and for any pooled training seeds. `better` names the agent that is surely better,
        or is empty. Each interval stands alone, so among many settings one may show a gap by chance. Each `suite` has
        rows of its own.

    Raises:
        UsageError: a label is unknown, either agent has a failed run, or they have no run in common.
    """
    from ucbros_bench.report.comparing.gaps import gaps_by_suite

    results, _, _ = _read(rows)
    return _joined_frames([(gaps.ranking, gaps.frame()) for gaps in gaps_by_suite(results, a, b)])


def show_report(rows: Source) -> "Report":
    """Make the report. A notebook shows it inline when it is the last thing in a cell.

    Args:
        rows: as for `leaderboard`. Only a lone results folder gives the curves over time, the bids played, and the
            loss by stage and by signal.

    Returns:
        The report. `save("report.html")` writes the page, and `save("folder")` its PDFs and LaTeX tables too.

    Raises:
        UsageError: as for `leaderboard`.
    """
    from ucbros_bench.auctionnet.comparison import comparisons
    from ucbros_bench.report.writer import Report

    results, history, folder = _read(rows)
    return Report(results, history, folder, comparisons(results))
