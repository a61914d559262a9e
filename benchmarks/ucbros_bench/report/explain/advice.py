"""One or two sentences on what an agent should change.

Each run is judged alone, since a mean over runs can show a pattern that none of them has. Advice is given only where
one fault accounts for most of the loss.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from ucbros_bench.plan.tuning import HELD_OUT
from ucbros_bench.report.explain.losses import Losses
from ucbros_bench.report.ranking import Ranking
from ucbros_bench.report.tables import percent

# Below this mean score, what is left to gain is mostly luck.
_WORTH_ADVICE = 0.01
_NEARLY_ALL = 0.9
_CLEARLY = 0.75
_MOSTLY = 0.5
_NOTABLY = 0.2
_FAULTS = {
    "slow start": "most of what its wrong bids lose comes in the first fifth: start closer, or learn faster",
    "too flat": "it bids too high on low signals and too low on high ones: let the signal move the bid more",
    "both": "its bids are too high in some auctions and too low in others, so moving them all one way will not do",
    "too steep": "it bids too low on low signals and too high on high ones: let the signal move the bid less",
    "too high": "it loses by bidding too high or spending too much: bid less",
    "too low": "it loses by bidding too low or spending too little: bid more",
}


def _fault_of_signal(episode: Mapping[str, Any]) -> str | None:
    """Whether the lowest signals err one way and the highest the other, and both errors matter."""
    too_high, too_low = episode["by_signal"]
    wrong_bids = too_high.sum() + too_low.sum()
    lower = slice(len(too_high) // 2 + 1)  # most value lies at the top, so the middle counts as low
    for fault, at_bottom, at_top in (("too flat", too_high, too_low), ("too steep", too_low, too_high)):
        bottom_leans = at_bottom[lower].sum() > _CLEARLY * (too_high + too_low)[lower].sum()
        top_leans = at_top[-1] > _CLEARLY * (too_high + too_low)[-1]
        if bottom_leans and top_leans and min(at_bottom.sum(), at_top.sum()) > _NOTABLY * wrong_bids:
            return fault
    return None


def _fault(episode: Mapping[str, Any]) -> str | None:
    """The one of `_FAULTS` that an episode clearly shows, if any."""
    score = episode["steady_shortfall"]
    too_high, too_low = episode["bids_too_high"], episode["bids_too_low"]
    if too_high + too_low > _NOTABLY * score:
        by_stage = episode["by_stage"].sum(axis=0)
        # Where the market changes, an agent that never learns can lose most at the start too.
        if not episode["has_phases"] and by_stage[: len(by_stage) // 5].sum() > _MOSTLY * by_stage.sum():
            return "slow start"
        signal_fault = _fault_of_signal(episode) if "by_signal" in episode else None
        if signal_fault is not None:
            return signal_fault
    # A pacer that makes up for high bids with low ones must not be told to move them all, hence nearly all.
    # A bid that is too low can miss RoS too, where cheap impressions are poor. So the bids must lean the same way.
    if too_high >= too_low and too_high + episode["over_budget"] + episode["other_violations"] > _NEARLY_ALL * score:
        return "too high"
    if too_low >= too_high and too_low + episode["unspent_budget"] + episode["unused_slack"] > _NEARLY_ALL * score:
        return "too low"
    if min(too_high, too_low) > (1 - _NEARLY_ALL) * score:
        return "both"
    return None


def _on_ignoring_the_signal(losses: Losses) -> str | None:
    """A sentence for an agent that mostly ignores the signal, where no move of all its bids would mend that."""
    floors = [episode["least_blind_loss"] for episode in losses.episodes if "least_blind_loss" in episode]
    with_signal = [episode["steady_shortfall"] for episode in losses.episodes if "by_signal" in episode]
    is_costly = sum(floors) > max(_WORTH_ADVICE * len(floors), (1 - _NEARLY_ALL) * sum(with_signal))
    if len(floors) <= _MOSTLY * len(with_signal) or not is_costly:
        return None
    return (
        f"In {len(floors)} of {len(with_signal)} episodes it is too flat: it bids much the same at every signal. At "
        f"any level, such bids lose at least {percent(sum(floors) / len(floors))}: let the signal move the bid more."
    )


def what_to_change(losses: Losses) -> str | None:
    """What to do about ignoring the signal, and about the fault behind most of the loss. It is None for neither."""
    on_signal = _on_ignoring_the_signal(losses)
    on_fault = _on_main_fault(losses, left_unsaid=("too flat", "too steep") if on_signal else ())
    return " ".join(filter(None, [on_signal, on_fault])) or None


def _on_main_fault(losses: Losses, left_unsaid: Collection[str]) -> str | None:
    count = len(losses.episodes)
    runs: Counter[str | None] = Counter()
    loss: dict[str | None, float] = dict.fromkeys([None, *_FAULTS], 0.0)
    for episode in losses.episodes:
        fault = _fault(episode)
        runs[fault] += 1
        loss[fault] += episode["steady_shortfall"]
    total = sum(loss.values())
    if total <= _WORTH_ADVICE * count:
        return None
    # A run that bids too high can lose many times what one that bids too low can, so here the runs are counted.
    if min(runs["too high"], runs["too low"]) >= _NOTABLY * count:
        if loss["too high"] + loss["too low"] <= _MOSTLY * total:
            return None
        return (
            f"It bids too much in {runs['too high']} of {count} episodes and too little in {runs['too low']}: steer "
            "the bid by each campaign's own spend and value."
        )
    worst = max(_FAULTS, key=lambda fault: loss[fault])
    if loss[worst] <= _MOSTLY * total or worst in left_unsaid:
        return None
    return f"In {runs[worst]} of {count} episodes, with {loss[worst] / total:.0%} of the loss, {_FAULTS[worst]}."


def advice(losses: Losses, ranking: Ranking) -> list[str]:
    """Where and how an agent loses most, and then any `what_to_change`. The leaderboard speaks of its refusals."""
    # Where it refused any run, its score is not that of its play.
    played = losses.by_setting[losses.by_setting["refused"] == 0] if len(losses.by_setting) else losses.by_setting
    if played.empty:
        return []
    setting = played.sum(axis=1).idxmax()
    causes = played.T[setting]
    if causes.sum() < _WORTH_ADVICE:
        return []
    cause = str(causes.idxmax())
    where = f" most on {setting}:" if len(played) > 1 else ""
    if len(played) < len(losses.by_setting):
        where = f" most, of the settings that it plays, on {setting}:"
    part = f"The largest part, {percent(causes[cause])}, is {ranking.cause_name(cause)}"
    is_held_out = ranking.summary.suite == HELD_OUT
    change = "Report this score, and change nothing for its sake." if is_held_out else what_to_change(losses)
    sentences = [f"{losses.agent} loses{where} {percent(causes.sum())}. {part}.", change]
    return [sentence for sentence in sentences if sentence is not None]
