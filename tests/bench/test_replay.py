import json
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from helpers import lp_optimum, make
from ucbros_bench import evaluate, leaderboard, load
from ucbros_bench.backtest import readings
from ucbros_gym import UsageError, read_log
from ucbros_gym.logs import reader

LOG = {"price": [3.7, 1.2, 9.0, 5.5, 2.0, 8.1], "value": [1, 0, 3, 2, 1, 0], "hint": [0.2, 0.1, 0.9, 0.8, 0.3, 0.7]}
BIDS = np.array([0, 2, 6, 10.0])
WIN_EVERY_ROW = ["--agent", "constant", "--order", "logged", "--seeds", 1]


def curves(rows):
    prices = np.array(LOG["price"])[rows]
    values = 4 * np.array(LOG["value"])[rows]
    wins = prices[:, None] <= BIDS
    return prices @ wins, values @ wins


def test_logged_order_charges_true_prices_and_ends_with_the_log():
    env = make("Replay", log=LOG, bids=BIDS.tolist(), value_scale=4, order="logged", horizon=4, budget=6, signal="hint")
    seen, info = env.reset(options={"start": 3})
    assert info["signal"] == 0.8
    assert seen[-1] == np.float32(0.8 / 0.9)
    steps = [env.step(2) for _ in range(3)]
    _, rewards, ended, _, infos = zip(*steps, strict=True)
    # A bid of 6 wins the rows that cost 5.5 and 2, and loses the last. Each step shows the next row's signal.
    assert [info["spend"] for info in infos] == [5.5, 2, 0]
    assert rewards == (4 * 2, 4 * 1, 0)
    assert [info["signal"] for info in infos] == [0.3, 0.7, 0]
    assert ended == (False, False, True)
    assert env.unwrapped.problem.horizon == 3
    assert env.unwrapped.problem.budget == 6
    with pytest.raises(UsageError, match="start must be"):
        env.reset(options={"start": 6})


def test_playing_only_the_start_of_a_long_log_gets_a_notice(recwarn):
    log = {"price": np.ones(10_001), "value": np.ones(10_001)}
    make("Replay", log=log, order="logged", horizon=10_000)
    make("Replay", log=log, order="logged", advance=True)
    make("Replay", log=log)
    assert not recwarn
    with pytest.warns(UserWarning, match="only the first 10,000 of these 10,001 rows"):
        assert make("Replay", log=log, order="logged").unwrapped.problem.horizon == 10_000


def test_v_is_of_the_whole_log_and_the_hindsight_optimum_of_the_rows_played():
    env = make("Replay", log=LOG, bids=BIDS.tolist(), value_scale=4, order="logged", horizon=3, budget_rate=2)
    env.reset(options={"start": 1})
    assert env.unwrapped.oracle.value == pytest.approx(lp_optimum(*np.divide(curves(slice(None)), 6), 2, 1))
    assert env.unwrapped.oracle.hindsight_value == pytest.approx(lp_optimum(*np.divide(curves(slice(1, 4)), 3), 2, 1))


def test_the_oracle_bids_for_each_bin_of_the_signal():
    arguments = {
        "log": LOG,
        "bids": BIDS.tolist(),
        "value_scale": 4,
        "budget_rate": 2,
        "signal": "hint",
        "signal_bins": 2,
    }
    costs, values = np.divide([curves([0, 1, 4]), curves([2, 3, 5])], 6).swapaxes(0, 1)
    runs = evaluate("oracle", "Replay", 5, **arguments)
    assert runs["optimum"][0] == pytest.approx(lp_optimum(costs, values, 2, 1))
    assert runs["shortfall"].max() < 0.05
    assert runs["signal_bins"][0] == 2
    assert runs["known_value"].tolist() == [False] * 5


def test_a_log_with_no_value_warns_and_scores():
    with pytest.warns(UserWarning, match="V = 0"):
        runs = evaluate(["paced-ros", "ucb-ros"], "Replay", 2, log={"price": [1, 2], "value": [0, 0]}, horizon=50)
    assert (runs["optimum"] == 0).all()
    assert np.isfinite(runs["shortfall"]).all()


def test_a_log_is_parsed_once_and_again_after_an_edit(tmp_path, monkeypatch):
    path = tmp_path / "log.csv"
    read_table = Mock(wraps=reader._read_table)
    monkeypatch.setattr(reader, "_read_table", read_table)
    pd.DataFrame(LOG).to_csv(path)
    gym.make_vec("UCBRoS/Replay-v0", 4, "sync", log=path).reset(seed=0)
    gym.make_vec("UCBRoS/Replay-v0", 4, log=path).reset(seed=0)
    evaluate("random", "Replay", 3, log=path, horizon=10)
    assert read_table.call_count == 1
    pd.DataFrame(LOG)[:2].to_csv(path)
    assert len(read_log(path).prices) == 2


def test_command_says_what_it_read_and_chose(cli, tmp_path):
    pd.DataFrame(LOG).to_csv(tmp_path / "log.csv")
    terms = ["--price", "price", "--value", "value", "--target-cpa", 4, "--order", "logged"]
    status, output, _ = cli("replay", "log.csv", *terms, "--seeds", 2, "--out", "r")
    assert status == 0
    for expected in (
        "Read 6 rows",
        f"typically cost {np.median(LOG['price']):g}",
        f"Budget: {sum(LOG['price']) / 4:g}",
        "at most 4 per 'value'",
        "only auctions that were won",
    ):
        assert expected in " ".join(output.split())
    everything = load(tmp_path / "r")
    assert set(everything["agent"]) == {"paced-ros", "pid", "dual-pacing", "ucb-ros", "oracle"}
    np.testing.assert_allclose(everything["ros_violation"], everything["total_spend"] - everything["total_value"])
    assert (everything["total_value"] % 4 == 0).all()


def test_command_keeps_roas_in_the_users_money(cli, tmp_path):
    status, _, _ = cli("replay", reader.SAMPLE_LOG, "--target-roas", 1.5, "--budget", 300, *WIN_EVERY_ROW, "--out", "r")
    assert status == 0
    log = read_log()
    row = load(tmp_path / "r").iloc[0]
    assert row["budget_violation"] == pytest.approx(log.prices.sum() - 300)
    assert row["ros_violation"] == pytest.approx(1.5 * log.prices.sum() - log.values.sum())


def test_command_refuses_bad_input_before_it_makes_a_folder(refused, tmp_path):
    assert "drop --target-roas" in refused("replay", "--target-roas", 1, "--target-cpa", 1, "--out", "s")
    assert "no log file" in refused("replay", "absent.csv", "--out", "s")
    assert not (tmp_path / "s").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:iPinYou")
@pytest.mark.parametrize(
    ("name", "rows", "clicks"),
    [("ipinyou_2997.txt", 156_063, 530), ("ipinyou_1458.txt", 220_000, 156), ("ipinyou_2259.log.txt", 8_355, 5)],
)
def test_real_logs_run_as_they_are(cli, data, name, rows, clicks):
    assert len(read_log(data / name).prices) == rows
    assert read_log(data / name).values.sum() == clicks
    status, output, _ = cli("replay", data / name, "--seeds", 1, "--horizon", 2000, "--agent", "constant", "--out", "r")
    assert status == 0
    assert f"Read {rows:,} rows" in output
    assert "as-logged" not in output


def test_command_warns_of_a_target_that_no_bid_meets(cli):
    terms = ["--set", "value=click", "--target-roas", 30]
    _, output, _ = cli("replay", reader.SAMPLE_LOG, *terms, *WIN_EVERY_ROW, "--out", "r")
    log = read_log(value="click")
    assert "no bid wins any 'click' within this target" in output
    assert f" {log.prices.sum() / log.values.sum():.3g} " in output.split("delivers")[1]


def test_a_log_is_known_for_one_under_any_id():
    scenario = "ucbros_gym.envs.auction.replay:Replay"
    gym.register("Mine/Yesterday-v0", "ucbros_gym.envs.auction.env:AuctionEnv", kwargs={"scenario": scenario})
    try:
        rows = evaluate("constant", "Mine/Yesterday-v0", 2, value="pctr", value_scale=1e5, horizon=20_000)
    finally:
        del gym.registry["Mine/Yesterday-v0"]
    with pytest.warns(UserWarning, match="is a log"):
        leaderboard(rows)


@pytest.mark.slow
def test_a_users_agent_called_rule_is_not_added_to_the_fitted_rule(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(readings, "RESAMPLES", 2)
    monkeypatch.setattr("ucbros_bench.report.writer.write_report", lambda store: "")
    (tmp_path / "mine.py").write_text("def rule(observation):\n    return 0\n")
    cli("replay", "--agent", "mine.py:rule", "--seeds", 1, "--jobs", 1, "--out", "r")
    (setting,) = json.loads((tmp_path / "r/manifest.json").read_text())["settings"].values()
    spend_of = {line["bidder"]: line["spend"] for line in setting["answer"]["lines"]}
    assert spend_of["rule"] == 0  # it bids 0
    assert spend_of["fitted rule"] > 0
