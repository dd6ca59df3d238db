"""Rewrite the weights that `compare --paper` uses: python tests/benchmarks/retune.py

Each set is what `orhorls compare --paper --tune --scenario NAME --warm-stats MODE` chooses.
"""

import json
from pathlib import Path

from orhorls_cli.estimators.methods import PAPER_METHODS
from orhorls_cli.experiments import protocol, tuning
from orhorls_cli.experiments.scenarios import ALL_SCENARIOS, SCENARIOS
from orhorls_cli.experiments.trials import open_pool


def main():
    stored = {"drop": {}, "keep": {}}
    with open_pool(-1, None) as pool:
        for warm_stats, weights in stored.items():
            for name in ALL_SCENARIOS:
                scenario = SCENARIOS[name]
                defaults = protocol.scenario_defaults(scenario, paper=True)
                entries = protocol.make_entries(list(PAPER_METHODS), {"warm_stats": warm_stats}, defaults, {})
                weights[name] = tuning.tune(scenario, entries, 0, pool, lambda: None)
                print(warm_stats, name, weights[name], flush=True)
    Path(protocol.__file__).with_name("paper_weights.json").write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()
