"""What the settings are and what the score means, in enough detail to write up an experiment from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from ucbros_bench.report.tables import Table, extent
from ucbros_bench.storage.results import DRAWN_PREFIX, Entry

if TYPE_CHECKING:
    import pandas as pd

    from ucbros_bench.report.summaries import Summary

SCORE_NOTES = (
    "The score is the steady shortfall: (wrong bids + unspent budget + unused RoS slack + max(1, lambda) * RoS "
    "violation) / (T V) + overspend / budget. T V is the most value that any policy can expect within the constraints. "
    "Bids and slack are priced by the duals of that optimum, of which lambda is the RoS target's, so most luck is out "
    "of the score, and what a breach gains does not count. Never bidding scores 100%, as does a run that is refused.",
    "An agent's score is its mean over the seeds, and then over the settings. A seed gives every agent the same "
    "auctions, and intervals are Student's t over seeds, at 95%. A run has kept its constraints if it overspent by at "
    "most 1% of its budget, and missed RoS by at most 1% of T V.",
)
# What a reader must know wherever a setting has one of these arguments.
_NOTES = {
    "min_optimum": (
        "Each seed draws from the ranges until V is at least min_optimum, so the markets that are played lean "
        "towards cheap prices and loose targets. The stream only keeps the settings' draws apart."
    ),
    "market.spread": (
        "Before each bid the agent sees a signal of the impression's value, on market.levels levels. The manual "
        "gives the formulas for the options of the market and its change."
    ),
}
_SEEN_COLUMNS = ("horizon", "budget", "max_value", "optimum")
_PARTIAL_NOTE = (
    "These runs do not record the env's defaults. What is marked as seen is the range that the runs show. "
    "`ucbros list SUITE` defines a suite's settings in full."
)


def _seeds_text(seeds: Sequence[int]) -> str:
    ordered = sorted(set(seeds))
    if len(ordered) > 1 and ordered[-1] - ordered[0] + 1 == len(ordered):
        return f"{ordered[0]} to {ordered[-1]}"
    return ", ".join(map(str, ordered))


def definition_of(entry: Entry, seeds: Sequence[int]) -> dict[str, str]:
    """A setting's definition by name. For an entry that has none, the arguments that were given stand in."""
    pairs = entry.get("definition") or [pair.split("=", 1) for pair in entry["arguments"]]
    episodes = {"episodes": str(entry["episodes"])} if entry.get("episodes", 1) > 1 else {}
    return {"env": entry["env"], "seeds": _seeds_text(seeds), **episodes, **dict(pairs)}


def _seen_in(rows: "pd.DataFrame") -> dict[str, str]:
    """What a setting's rows show of it."""
    seen = {}
    for column in rows.columns:
        if column in _SEEN_COLUMNS or column.startswith(DRAWN_PREFIX):
            values = rows[column].dropna().unique().tolist()
            is_text = any(isinstance(value, str) for value in values)
            if values:
                text = " or ".join(sorted(map(str, values))) if is_text else extent(values)
                seen[column.removeprefix(DRAWN_PREFIX)] = text
    return seen


def definition_tables(entries: Mapping[str, Entry], definitions: Mapping[str, Mapping[str, str]]) -> list[Table]:
    """What most settings share, once, and then what each changes. Both mappings are by the settings' labels."""
    uses = Counter(pair for definition in definitions.values() for pair in definition.items())
    usual = {name: text for (name, text), count in uses.items() if 2 * count > len(definitions)}
    rows = []
    for label, definition in definitions.items():
        changes = [f"{name}: {text}" for name, text in definition.items() if usual.get(name) != text]
        absent = [name for name in usual if name not in definition]
        if absent:
            changes.append(f"without {', '.join(absent)}")
        sentences = [entries[label].get("description"), "; ".join(changes)]
        rows.append([label, " ".join(filter(None, sentences)) or "as above"])
    notes = [note for argument, note in _NOTES.items() if any(name == argument for name, _ in uses)]
    tables = []
    if usual:
        title = "Every setting, unless it says otherwise"
        tables.append(Table(title, ["name", "value"], list(map(list, usual.items())), 2, name="settings shared"))
    return [*tables, Table("Each setting", ["setting", "what it changes"], rows, 2, notes, name="settings")]


def played_definitions(summary: "Summary") -> list[Table]:
    """`definition_tables` for the settings that were played, with as much as their runs record."""
    entries = {setting: summary.results.settings[setting] for setting in summary.groups}
    seeds_by_setting: dict[str, list[int]] = {setting: [] for setting in entries}
    for run in summary.results.labelled():
        seeds_by_setting[run.setting].append(run.key.seed)
    definitions = {setting: definition_of(entry, seeds_by_setting[setting]) for setting, entry in entries.items()}
    undefined = [setting for setting, entry in entries.items() if not entry.get("definition")]
    for setting in undefined:
        seen = _seen_in(summary.most_runs(setting))
        definitions[setting] |= {f"{name} (seen)": seen[name] for name in seen if name not in definitions[setting]}
    *shared, own = definition_tables(entries, definitions)
    return [*shared, own._replace(notes=[*own.notes, _PARTIAL_NOTE]) if undefined else own]
