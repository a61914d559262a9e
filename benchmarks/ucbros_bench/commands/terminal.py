"""What `ucbros run` and `ucbros report` print of their results. Importing this loads the report's libraries."""

from ucbros_bench.report.explain.advice import advice
from ucbros_bench.report.explain.losses import Losses
from ucbros_bench.report.ranking import Ranking
from ucbros_bench.report.setting_tables import main_tables, setting_notes, totals
from ucbros_bench.report.summaries import Summary
from ucbros_bench.report.tables import TERMINAL_WIDTH, say, say_wrapped
from ucbros_bench.storage.labels import shortened
from ucbros_bench.storage.results import Results

_MOST_AGENTS_ADVISED = 3  # the report has them all


def print_ranking(results: Results, verbose: bool) -> None:
    """One table of the settings, the leaderboard, and advice. `verbose` adds each setting's own notes and tables."""
    summary = Summary(shortened(results))
    ranking = Ranking(summary)
    for setting in summary.groups if verbose else ():
        say(" ".join(setting_notes(summary, setting)))
        for table in main_tables(summary, setting):
            table.print()
    if len(summary.groups) > 1:
        for block in ranking.brief_setting_table().in_blocks(TERMINAL_WIDTH):
            block.print(TERMINAL_WIDTH)
    elif summary.groups and not verbose:
        (setting,) = summary.groups
        say_wrapped(" ".join(setting_notes(summary, setting)))
        totals(summary, setting).print(TERMINAL_WIDTH)
    ranking.table(in_full=verbose).print(TERMINAL_WIDTH)
    for agent in summary.own_agents()[:_MOST_AGENTS_ADVISED]:
        for sentence in advice(Losses(summary, ranking, agent), ranking):
            say_wrapped(sentence)
