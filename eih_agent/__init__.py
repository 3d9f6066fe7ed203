"""The onboard controller of a UAV edge information hub.

Public names load on first use, so that `eih` can limit BLAS threads before numpy starts.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from eih_agent.errors import InputError, Refusal
    from eih_agent.ground.client import Client, NoAnswer, OutcomeUnknown
    from eih_agent.planning.allocation import Evaluation, best_eta, evaluate
    from eih_agent.planning.optimum import orchestrate
    from eih_agent.planning.problem import Capacity, Demand, Plan
    from eih_agent.settings.load import load_scenario

__all__ = [
    "Capacity",
    "Client",
    "Demand",
    "Evaluation",
    "InputError",
    "NoAnswer",
    "OutcomeUnknown",
    "Plan",
    "Refusal",
    "best_eta",
    "evaluate",
    "load_scenario",
    "orchestrate",
]

_HOMES = {
    "Capacity": "planning.problem",
    "Client": "ground.client",
    "Demand": "planning.problem",
    "Evaluation": "planning.allocation",
    "InputError": "errors",
    "NoAnswer": "ground.client",
    "OutcomeUnknown": "ground.client",
    "Plan": "planning.problem",
    "Refusal": "errors",
    "best_eta": "planning.allocation",
    "evaluate": "planning.allocation",
    "load_scenario": "settings.load",
    "orchestrate": "planning.optimum",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value
