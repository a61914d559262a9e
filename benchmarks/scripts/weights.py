"""Ship a policy's weights: `python benchmarks/scripts/weights.py AGENT TRAINING...`, with one for each training seed.

A training is a folder from `ucbros train --algo ppo`, or a file that `examples/offline.py` saved.
"""

from pathlib import Path
from typing import Any

import click
import numpy as np
import torch

from pages import ROOT
from ucbros_agents.steering.trained import FORMAT
from ucbros_bench.plan.saved_policy import load_policy, policy_files


def arrays_of(training: Path) -> dict[str, Any]:
    """What `ucbros_agents.steering.trained` needs to play one training."""
    if training.is_dir():
        predictor = load_policy({role: path.read_bytes() for role, path in policy_files(training).items()})
        assert predictor._normaliser is not None
        arrays = predictor._normaliser._asdict()
        policy = predictor._model.policy
        tensors = [*policy.mlp_extractor.policy_net.parameters(), *policy.action_net.parameters()]
    else:
        saved = torch.load(training, weights_only=True)
        arrays = {name: saved.pop(name).numpy() for name in ("mean", "deviation", "clip")}
        tensors = list(saved.values())
    for number, (weight, bias) in enumerate(zip(tensors[::2], tensors[1::2], strict=True)):
        arrays[f"weight{number}"] = weight.detach().numpy()
        arrays[f"bias{number}"] = bias.detach().numpy()
    return arrays


@click.command(help=__doc__)
@click.argument("agent")
@click.argument("trainings", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
def main(agent: str, trainings: tuple[Path, ...]) -> None:
    stored = {f"{seed}/{name}": array for seed, each in enumerate(trainings) for name, array in arrays_of(each).items()}
    np.savez_compressed(ROOT / f"agents/ucbros_agents/steering/{agent}.npz", format=FORMAT, **stored)


if __name__ == "__main__":
    main()
