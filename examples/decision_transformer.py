"""A Decision Transformer, from a dataset to a rank on both suites. It uses no oracle. Keep offline.py beside it.

ucbros collect --suite unseen --recipe medium
python examples/decision_transformer.py

The method is from Chen et al., arXiv 2106.01345. It learns which action came before a given future: the value to go,
and each constraint's cost to go. When it plays, it asks for a good future that keeps both constraints.

It departs from that paper in two ways, both of which helped on tuning seeds. The value to ask for is forecast anew in
each period, and not fixed at the start. And a cost to go counts as a limit, and not as an amount to be met.
"""

from typing import Any

import numpy as np
import torch
from torch import nn

from offline import OBSERVATION_CLIP, Data, command_line, descend, network, periods_of, rank, read, save
from ucbros_bench import steered

CONTEXT = 4  # the periods that it sees
WIDTH = 64
LAYERS = 2
HEADS = 4
BATCH = 128
UPDATES = 5000
LEARNING_RATE = 2e-3
# No one value suits every market, so it asks for this quantile of what the logs went on to win from such a state.
AMBITION = 0.8


class Transformer(nn.Module):
    """Each period is three tokens: the future that is asked for, the observation, and the action."""

    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, observations: torch.Tensor) -> None:
        super().__init__()
        size = observations.shape[-1]
        self.register_buffer("mean", observations.mean(dim=(0, 1)))
        self.register_buffer("deviation", observations.std(dim=(0, 1)) + 1e-3)
        self.embeddings = nn.ModuleList(nn.Linear(inputs, WIDTH) for inputs in (3, size, 2))
        self.positions = nn.Parameter(0.02 * torch.randn(3 * CONTEXT, WIDTH))
        layer = nn.TransformerEncoderLayer(WIDTH, HEADS, 2 * WIDTH, dropout=0, batch_first=True, norm_first=True)
        self.layers = nn.TransformerEncoder(layer, LAYERS, nn.LayerNorm(WIDTH), enable_nested_tensor=False)
        self.action = nn.Linear(WIDTH, 2)
        self.forecaster = network(size + 1, 1)

    def scaled(self, observations: torch.Tensor) -> torch.Tensor:
        """Observations as the networks take them."""
        return ((observations - self.mean) / self.deviation).clamp(-OBSERVATION_CLIP, OBSERVATION_CLIP)

    def good_value_to_go(self, observations: torch.Tensor, value_so_far: torch.Tensor) -> Any:
        """What to ask for, in the unit of `scaled_value`."""
        inputs = torch.cat([self.scaled(observations), value_so_far.asinh().unsqueeze(-1)], dim=-1)
        return self.forecaster(inputs).squeeze(-1).sinh()

    def forward(self, futures: torch.Tensor, observations: torch.Tensor, actions: torch.Tensor) -> Any:
        """The action for each period of each window. None can see its own entry of `actions`, or a later one."""
        # asinh tames a ruined campaign's costs, which are many budgets, while good ones differ by hundredths.
        inputs = ((10 * futures).asinh(), self.scaled(observations), actions)
        tokens = torch.stack([embed(each) for embed, each in zip(self.embeddings, inputs, strict=True)], dim=2)
        tokens = tokens.flatten(1, 2)
        count = tokens.shape[1]
        mask = nn.Transformer.generate_square_subsequent_mask(count)
        outputs = self.layers(tokens + self.positions[:count], mask, is_causal=True)
        return self.action(outputs[:, 1::3])


def futures_of(values: torch.Tensor, costs: torch.Tensor) -> torch.Tensor:
    """At each period of each episode: the value to go, and each cost to go.

    A constraint is a limit, so one that was kept counts as all the room that was left. That is what play asks for.
    """
    outcomes = torch.cat([values.unsqueeze(2), costs], dim=2)
    totals = outcomes.sum(dim=1, keepdim=True)
    totals[:, :, 1:] = totals[:, :, 1:].clamp(min=0)
    return totals - (outcomes.cumsum(dim=1) - outcomes)


def train(data: Data, seed: int, updates: int = UPDATES) -> Transformer:
    """Fit the logged actions in windows of the episodes, and the quantile of the value to go."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)  # networks this small run fastest so
    periods = periods_of(data)
    names = ("observations", "actions", "infos/scaled_value", "infos/costs")
    by_episode = (np.stack(np.split(data[name], len(data[name]) // periods)) for name in names)
    observations, actions, values, costs = (torch.as_tensor(each, dtype=torch.float32) for each in by_episode)
    futures = futures_of(values, costs)
    values_so_far = values.cumsum(dim=1) - values

    model = Transformer(observations)
    optimiser = torch.optim.AdamW(model.parameters(), LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    length = min(CONTEXT, periods)
    for done in range(updates):
        episodes = torch.randint(len(observations), (BATCH, 1))
        window = episodes, torch.randint(periods - length + 1, (BATCH, 1)) + torch.arange(length)
        errors = model(futures[window], observations[window], actions[window]) - actions[window]
        asked = model.good_value_to_go(observations[window], values_so_far[window])
        surprises = futures[window][:, :, 0].asinh() - asked.asinh()
        quantile_loss = torch.maximum(AMBITION * surprises, (AMBITION - 1) * surprises).mean()
        descend(optimiser, errors.square().mean() + quantile_loss)
        schedule.step()
        if done % 1000 == 0:
            print(f"transformer, seed {seed}: update {done + 1:,} of {updates:,}", flush=True)
    return model.eval()


class Player:
    """Plays a trained model. The hooks `reset` and `observe` keep count of the value and the costs so far."""

    def __init__(self, model: Transformer) -> None:
        self._model = model

    def reset(self, rng: np.random.Generator) -> None:
        self._value = 0.0
        self._costs = np.zeros(2)
        self._window: list[tuple[torch.Tensor, ...]] = []

    def observe(self, value: float, costs: Any) -> None:
        self._value += value
        self._costs += costs

    @torch.inference_mode()
    def __call__(self, observation: Any) -> Any:
        seen = torch.as_tensor(observation)
        value_to_go = self._model.good_value_to_go(seen, torch.tensor(self._value))
        future = torch.tensor([value_to_go, *-self._costs], dtype=torch.float32)
        action = torch.zeros(2)  # filled in once it is known
        self._window = [*self._window, (future, seen, action)][-CONTEXT:]
        columns = [torch.stack(column).unsqueeze(0) for column in zip(*self._window, strict=True)]
        return action.copy_(self._model(*columns)[0, -1].clamp(-1, 1))


def as_agent(model: Transformer, data: Data) -> Any:
    """A trained model, in the form that `evaluate` takes."""
    return steered(Player(model), periods_of(data))


def main() -> None:
    """Train, save and rank."""
    options = command_line(__doc__, UPDATES).parse_args()
    data = read(options)
    agents = []
    for seed in options.seeds:
        model = train(data, seed, options.updates)
        save(model, options.out, options.dataset, "transformer", seed)
        agents.append(as_agent(model, data))
    rank({"my transformer": agents}, options)


if __name__ == "__main__":
    main()
