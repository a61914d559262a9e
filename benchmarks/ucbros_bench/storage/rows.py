"""From a table of rows, as `evaluate` returns it, back to runs that can be ranked and reported."""

from typing import Any

import pandas as pd

from ucbros_bench.core import identity
from ucbros_bench.plan.entrants import ORACLE
from ucbros_bench.plan.settings import free_label
from ucbros_bench.play.tally import Episode
from ucbros_bench.storage.outcome import RunKey, RunOutcome
from ucbros_bench.storage.reference import is_refusal
from ucbros_bench.storage.results import DRAWN_PREFIX, SUITE_KEYS, Entry, Results
from ucbros_gym.core.checks import UsageError

_KEY_COLUMNS = ["setting", "agent", "seed", "episode"]
_SCORE_COLUMNS = ["horizon", "optimum", "total_value", "regret", "shortfall"]
_FACT_COLUMNS = [
    "value_scale", "signal_bins", "known_value",
    "day", "advertiser", "budget_scale", "cpa_target", "best_auctionnet_score",
]  # fmt: skip
# The columns of a run with no episodes that may depend on its seed start so.
_TERMS = ("horizon", "max_value", DRAWN_PREFIX)
# The training seed with no gaps, which tells apart the agents that one label pools.
_MEMBER = "member"
_NOT_SCORES = {
    *_KEY_COLUMNS, *_FACT_COLUMNS, *SUITE_KEYS, "env", "setting_id", "built_in", "training_seed", "trained_on",
    _MEMBER, "shipped", "outdated", "error",
}  # fmt: skip


def _as_text(cell: Any) -> str:
    """A name or a version, which a CSV's reader may have taken for a number."""
    return f"{cell:g}" if isinstance(cell, float) else str(cell)


def _with_suites(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with `SUITE_KEYS` as text. A row that lacks them takes those of its setting's others."""
    about = rows.reindex(columns=list(SUITE_KEYS)).astype(object).map(_as_text, na_action="ignore").astype(object)
    first = about.groupby(rows["setting"]).transform("first")
    about = about.where(about["suite"].notna(), first, axis=0)
    owners: dict[str, str] = {}
    suites = [None if pd.isna(suite) else suite for suite in about["suite"]]
    labels = [free_label(label, suite, owners) for label, suite in zip(rows["setting"], suites, strict=True)]
    return rows.assign(setting=labels, **{key: about[key] for key in SUITE_KEYS})


def _checked(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with each episode once. Two tables that were joined may both have the same run."""
    if rows.empty:
        raise UsageError("There are no rows; check any filter that you applied to them.")
    index_columns = [name for name in rows.index.names if name is not None and name not in rows]
    rows = rows.reset_index(index_columns).reset_index(drop=True)
    missing = [column for column in ["env", *_KEY_COLUMNS, *_SCORE_COLUMNS] if column not in rows]
    if missing:
        raise UsageError(f"These rows lack {', '.join(missing)}; give them as evaluate() or load() returns them.")
    try:
        members = rows.reindex(columns=["training_seed"])["training_seed"].astype("Int64").fillna(0).astype(int)
    except (TypeError, ValueError):
        raise UsageError("Each training_seed must be a whole number, or empty.") from None
    rows = rows.astype({"setting": str, "agent": str}).assign(**{_MEMBER: members})
    rows = _with_suites(rows)
    rows = rows.drop_duplicates([*_KEY_COLUMNS, _MEMBER, *_SCORE_COLUMNS])
    clashes = rows[rows.duplicated([*_KEY_COLUMNS, _MEMBER])]
    if len(clashes):
        setting, agent, seed, _ = clashes[_KEY_COLUMNS].iloc[0]
        raise UsageError(
            f"{agent!r} has two different results on {setting!r}, seed {seed}. Give each version of it a name of its "
            "own, as in evaluate({'new': agent}). If they are training seeds, play them under one label in one "
            "command, or number them with rows.assign(training_seed=...)."
        )
    return rows


def _with_every_refused_seed(rows: pd.DataFrame) -> pd.DataFrame:
    """The reference results of 0.2 had one row, with no score, for all of an agent's refusals of a setting.

    This gives each seed of that setting a row.
    """
    cells = rows.reindex(columns=["error", "steady_shortfall"])
    stands_for_all = cells["error"].map(is_refusal).astype(bool) & cells["steady_shortfall"].isna()
    if not stands_for_all.any():
        return rows
    refusals = rows[stands_for_all].drop_duplicates(["setting", "agent"]).drop(columns="seed")
    for_each_seed = refusals.merge(rows[["setting", "seed"]].drop_duplicates(), on="setting")
    return pd.concat([rows[~stands_for_all], for_each_seed], ignore_index=True)


def _filled_cells(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Each row's cells by their columns, without the empty ones."""
    columns = list(map(str, rows.columns))
    cells_by_row = rows.astype(object).where(rows.notna(), None).to_numpy().tolist()
    return [
        {name: cell for name, cell in zip(columns, cells, strict=True) if cell is not None} for cells in cells_by_row
    ]


def _setting_entry(rows: pd.DataFrame) -> Entry:
    (first,) = _filled_cells(rows.head(1))
    return {
        "identity": str(first.get("setting_id", first["setting"])),
        "env": first["env"],
        "horizon": int(first["horizon"]),
        "max_value": first.get("max_value"),
        "arguments": [],
        **{key: first.get(key) for key in SUITE_KEYS},
        "facts": {name: first[name] for name in _FACT_COLUMNS if name in first},
    }


def _episode(row: dict[str, Any]) -> Episode:
    scores = {name: cell for name, cell in row.items() if name not in _NOT_SCORES and not name.startswith(DRAWN_PREFIX)}
    drawn = {name.removeprefix(DRAWN_PREFIX): cell for name, cell in row.items() if name.startswith(DRAWN_PREFIX)}
    # A report needs these scales only to tell a violation from rounding, so their rough size is enough.
    scales = {name.removesuffix("_violation"): row["optimum"] or 1.0 for name in scores if name.endswith("_violation")}
    if "budget" in scales:
        scales["budget"] = row["budget"] / row["horizon"]
    return {"scores": scores, "scales": scales, "drawn": drawn}


def _agent_entry(agent: str, rows: pd.DataFrame) -> Entry:
    firsts = _filled_cells(rows.drop_duplicates(_MEMBER).sort_values(_MEMBER))
    # The rows of 0.1 do not say which agents are built in.
    entry = {"identity": agent, "built_in": firsts[0].get("built_in", ORACLE if agent == ORACLE else None)}
    entry["trained_on"] = next((row["trained_on"] for row in firsts if "trained_on" in row), None)
    if len(firsts) == 1:
        return entry | {"training_seed": firsts[0].get("training_seed")}
    return entry | {
        "pooled": [{"identity": repr((agent, row[_MEMBER])), "training_seed": row[_MEMBER]} for row in firsts]
    }


def results_of(rows: pd.DataFrame) -> Results:
    """The runs in rows from `evaluate`, `load` or `results.csv`, perhaps filtered or joined. They have no curves."""
    rows = _with_every_refused_seed(_checked(rows))
    results = Results()
    for setting, setting_rows in rows.groupby("setting", sort=False):
        results.settings[str(setting)] = _setting_entry(setting_rows)
    # One setting may stand under two names, each with some of its runs.
    rows = rows.assign(identity=rows["setting"].map(lambda setting: results.settings[setting]["identity"]))
    for agent, agent_rows in rows.groupby("agent", sort=False):
        results.agents[str(agent)] = _agent_entry(str(agent), agent_rows)
    rows = rows.drop_duplicates(["identity", "agent", _MEMBER, "seed", "episode"]).drop(columns="identity")
    for row in _filled_cells(rows):
        is_pooled = "pooled" in results.agents[row["agent"]]
        agent = repr((row["agent"], row[_MEMBER])) if is_pooled else row["agent"]
        revision = 0 if row.get("outdated", True) else identity.RESULTS_REVISION
        key = RunKey(results.settings[row["setting"]]["identity"], agent, int(row["seed"]), revision)
        outcome = results.runs.setdefault(key, RunOutcome(error=row.get("error")))
        if outcome.error is None:
            outcome.episodes.append(_episode(row))
        else:
            outcome.terms.update({name: row[name] for name in row if name.startswith(_TERMS)})
        if row.get("shipped"):
            results.shipped.add(key)
    return results
