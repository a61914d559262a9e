"""What a report says of one setting: its notes and its tables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ucbros_bench.core.stats import Estimate, mean_interval, per_seed, with_training_luck
from ucbros_bench.plan.match import too_small_reason
from ucbros_bench.play.bid_counts import SIDES
from ucbros_bench.play.tally import Episode
from ucbros_bench.report.summaries import OUTDATED_NOTE, Summary, title_of
from ucbros_bench.report.tables import Table, extent, interval, number, percent, plus_minus
from ucbros_bench.storage.results import STEADY_COLUMNS
from ucbros_gym.scoring.ledger import is_broken

# The columns that hold an optimum, and what the report calls each.
_OPTIMA = {
    "optimum": "V, the optimum per round",
    "plan_value": "the best time-varying plan",
    "hindsight_value": "the optimum in hindsight for the very rows played",
}
# Shortfalls against another optimum than V, which only some settings have.
_OTHER_SHORTFALLS = ("plan_shortfall", "hindsight_shortfall")
_ONLY_WINS = "A log usually holds only auctions that were won, so dearer ones are missing."
_NO_REACTION = "Rivals do not react to the bids replayed here."
# V is called inflated once it passes the cross-fitted optimum by this factor.
_INFLATED_FROM = 1.05


def market_caveat(has_losses: bool) -> str:
    """What no replay of a log can show."""
    return _NO_REACTION if has_losses else f"{_ONLY_WINS} {_NO_REACTION}"


def log_caveats(about: Mapping[str, Any]) -> list[str]:
    """What the owner of a log must know of it. `about` is its setting's `about_log`."""
    return [*about.get("notices", []), market_caveat(bool(about.get("has_losses")))]


def _log_notes(about: Mapping[str, Any], optimum: float) -> list[str]:
    notes = log_caveats(about)
    if not about:  # 0.1 stored nothing of a log
        return notes
    notes.append(
        f"The log is one sample, resting on {about['outcomes']:,} rows with a value. More seeds add no certainty."
    )
    if optimum > _INFLATED_FROM * about["cross_fitted_value"]:
        notes.append(
            "V is inflated: its policy has memorised which rows had a value, and earns less on rows that it has not "
            "seen. So every shortfall here is too large; compare what the bidders deliver."
        )
    return notes


def setting_notes(summary: Summary, setting: str) -> list[str]:
    """What a reader must know to read a setting's figures: the env, its horizon and optima, and then any warnings."""
    entry = summary.results.settings[setting]
    facts = entry["facts"]
    most_runs = summary.most_runs(setting)

    clauses = [f"{entry['env']}, {extent(most_runs['horizon']) or number(entry['horizon'])} rounds"]
    for column, meaning in _OPTIMA.items():
        if column in most_runs and most_runs[column].notna().any():
            on_average = " on average" if most_runs[column].nunique() > 1 else ""
            clauses.append(f"{meaning}: {most_runs[column].mean():.6g}{on_average}")
    if entry.get("log"):
        clauses.insert(2, f"cross-fitted: {entry['log']['cross_fitted_value']:.6g}")
    notes = ["; ".join(clauses) + "."]

    unscored = most_runs[most_runs["shortfall"].isna()]
    if len(unscored) and not summary.has_percentages(setting):
        reason = too_small_reason(*unscored.nlargest(1, "optimum")[["optimum", "horizon", "max_value"]].iloc[0])
        notes.append(f"No percentage and no rank: {reason}")
    elif len(unscored):
        notes.append(
            f"{len(unscored)} of its {len(most_runs)} episodes have too small an optimum for a percentage to mean "
            "anything. They are left out of every agent's shortfall."
        )
    if len({frozenset(summary.shares[setting, agent].index) for agent in summary.rivals(setting)}) > 1:
        notes.append(
            "These agents were run on different seeds. Each mean is over an agent's own, so compare with care."
        )
    if any(setting == outdated_setting for outdated_setting, _ in summary.outdated):
        notes.append(OUTDATED_NOTE)
    if "signal_bins" in facts:
        notes.append(f"The oracle bids for each of {facts['signal_bins']} bins of the signal; an agent may beat it.")
    if facts.get("known_value"):
        notes.append("Known-value: the signal is the value column itself.")
    if summary.is_log(setting):
        notes += _log_notes(entry.get("log") or {}, most_runs["optimum"].mean())
    return notes


def _best_first(summary: Summary, setting: str) -> list[str]:
    """A setting's agents, by score on their common seeds if they have any. The oracle follows, then any that failed."""
    basis = summary.basis(setting)
    rivals = summary.rivals(setting)
    scores = {agent: summary.score(agent, [basis]) for agent in rivals}
    means = {agent: 0.0 if score is None else score.by_seed.mean() for agent, score in scores.items()}
    others = [agent for agent in summary.groups[setting] if agent not in rivals]
    others.sort(key=lambda agent: summary.failed[setting, agent] > 0)
    return sorted(rivals, key=lambda agent: means[agent]) + others


def _cell(summary: Summary, setting: str, estimate: Estimate, as_percent: bool) -> str:
    """A mean with its interval, or without it where every seed meets the same auctions."""
    if summary.is_one_sample(setting):
        estimate = estimate._replace(low=math.nan, high=math.nan)
    return plus_minus(estimate, as_percent)


def _mean_cell(summary: Summary, setting: str, agent: str, column: str) -> str:
    runs = summary.groups[setting][agent]
    by_training_seed = runs[column].astype(float).groupby(runs["training_seed"]).mean().dropna().to_numpy()
    estimate = with_training_luck(mean_interval(per_seed(runs, column)), by_training_seed)
    return _cell(summary, setting, estimate, as_percent="shortfall" in column)


def _run_count(summary: Summary, setting: str, agent: str) -> str:
    parts = ["1 sample" if summary.is_one_sample(setting) else str(summary.groups[setting][agent]["seed"].nunique())]
    if (setting, agent) in summary.refusals:
        parts.append(f"{len(summary.refusals[setting, agent])} refused")
    if agent in summary.shipped:
        parts.append("shipped")
    if summary.failed[setting, agent]:
        parts.append(f"{summary.failed[setting, agent]} failed")
    if (setting, agent) in summary.outdated:
        parts.append("outdated")
    return ", ".join(parts)


def _score_columns(summary: Summary, setting: str) -> list[str]:
    most_runs = summary.most_runs(setting)
    other_shortfalls = [name for name in _OTHER_SHORTFALLS if name in most_runs and most_runs[name].notna().any()]
    violations = [f"{name}_violation" for name in summary.constraints(setting)]
    shortfall = ["shortfall"] if summary.has_percentages(setting) else []
    return [*shortfall, *other_shortfalls, "total_value", "regret", *violations]


def _steady_cell(summary: Summary, setting: str, agent: str) -> str:
    score = summary.score(agent, [summary.basis(setting, [agent])._replace(is_steady=True)])
    return "" if score is None else _cell(summary, setting, score.estimate(), as_percent=True)


def means(summary: Summary, setting: str) -> Table:
    """A row for each agent, best first, with its mean scores and their 95% intervals."""
    columns = _score_columns(summary, setting)
    has_steady = summary.has_percentages(setting) and summary.basis(setting).is_steady
    rows = []
    for agent in _best_first(summary, setting):
        row = [agent, _run_count(summary, setting, agent)]
        if has_steady:
            row.append(_steady_cell(summary, setting, agent))
        rows.append(row + [_mean_cell(summary, setting, agent, column) for column in columns])
    headers = ["agent", "runs", *(["steady shortfall"] if has_steady else []), *map(title_of, columns)]
    title = "means" if summary.is_one_sample(setting) else "means and 95% intervals"
    return Table(f"{setting}: {title}", headers, rows, name=f"{setting} means")


def totals(summary: Summary, setting: str) -> Table:
    """A row for each agent, with the means of what it won, what it spent, and by how much it broke each constraint."""
    constraints = summary.constraints(setting)
    columns = ["total_value", *(["total_spend"] if "budget" in constraints else [])]
    columns += [f"{name}_violation" for name in constraints]
    rows = [
        [agent, *(_mean_cell(summary, setting, agent, column) for column in columns)]
        for agent in _best_first(summary, setting)
    ]
    return Table(f"{setting}: means of each episode", ["agent", *map(title_of, columns)], rows)


def _delivery(summary: Summary, setting: str, value_scale: float) -> Table:
    """A log's results as an advertiser reads them.

    An outcome is one unit of the log's value column, such as a click, and is worth `value_scale` in money.
    """
    rows = []
    for agent in _best_first(summary, setting):
        runs = summary.groups[setting][agent]
        wins = float(runs["wins"].mean())
        spend = float(runs["total_spend"].mean())
        value = float(runs["total_value"].mean())
        outcomes = value / value_scale
        cost_per_outcome = spend / outcomes if outcomes else math.nan
        value_per_spend = value / spend if spend else math.nan
        amounts = [wins, spend, outcomes, cost_per_outcome, value_per_spend]
        rows.append([agent, *map(number, amounts)])
    headers = ["agent", "wins", "spend", "outcomes", "cost per outcome", "value / spend"]
    return Table(f"{setting}: mean delivery", headers, rows, name=f"{setting} delivery")


def main_tables(summary: Summary, setting: str) -> list[Table]:
    """A setting's table of means and, if it replays a log, a table of what each agent bought."""
    tables = [means(summary, setting)]
    value_scale = summary.results.settings[setting]["facts"].get("value_scale")
    if value_scale:
        tables.append(_delivery(summary, setting, value_scale))
    return tables


def _paired_cells(summary: Summary, setting: str, agent: str, best: str) -> list[str]:
    """Two cells: an agent's score minus the best agent's, and on how many of their shared seeds it was ahead."""
    basis = summary.basis(setting, [agent, best])._replace(is_steady=summary.basis(setting).is_steady)
    own_score = summary.score(agent, [basis])
    best_score = summary.score(best, [basis])
    if agent == best or own_score is None or best_score is None:
        return ["", ""]
    seeds_ahead = (own_score.by_seed < best_score.by_seed).sum()
    return [interval(own_score.minus(best_score)), f"{seeds_ahead} of {len(basis.seeds)}"]


def _share_broken(episodes: Sequence[Episode], constraint: str) -> float:
    broken = 0
    for episode in episodes:
        scores = episode["scores"]
        broken += is_broken(scores[f"{constraint}_violation"], episode["scales"][constraint], scores["horizon"])
    return broken / len(episodes)


def comparisons(summary: Summary, setting: str) -> Table:
    """Each agent against the best on the same seeds, and how often it broke each constraint."""
    agents = [agent for agent in _best_first(summary, setting) if len(summary.groups[setting][agent])]
    basis = summary.basis(setting)
    is_paired = basis.seeds and not summary.is_one_sample(setting)
    constraints = summary.constraints(setting)
    rows = []
    for agent in agents:
        paired = _paired_cells(summary, setting, agent, best=agents[0]) if is_paired else []
        broken = [percent(_share_broken(summary.episodes[setting, agent], name)) for name in constraints]
        rows.append([agent, *paired, *broken])

    score_name = "steady shortfall" if basis.is_steady else "shortfall"
    paired_headers = [f"{score_name} minus {agents[0]}'s", "seeds ahead of it"] if is_paired else []
    headers = ["agent", *paired_headers, *(f"{title_of(name)} broken" for name in constraints)]
    return Table(f"{setting}: paired differences and broken constraints", headers, rows, name=f"{setting} paired")


def regret_parts(summary: Summary, setting: str) -> list[Table]:
    """A table of the steady regret and its signed parts, or none if no run has an expected regret."""
    columns = ["expected_regret", *STEADY_COLUMNS, *SIDES]
    rows = []
    for agent in _best_first(summary, setting):
        runs = summary.groups[setting][agent]
        if runs["expected_regret"].notna().any():
            rows.append([agent, *(_mean_cell(summary, setting, agent, column) for column in columns)])
    headers = ["agent", *map(title_of, columns)]
    return [Table(f"{setting}: regret and its parts", headers, rows, name=f"{setting} regret")] if rows else []
