"""The values that Li and Levine (2026) tuned for each agent and domain, and the grids that they searched.

Agents that were added later take the values that their own authors published.
"""

from math import inf

from configs.domains import PAPER_DOMAINS

# Each tuple has one value for each of PAPER_DOMAINS, in that order.
TUNED: dict[str, dict[str, tuple[float, ...]]] = {
    "rebrac": {
        "alpha_actor": (0.01, 0.01, 0.01, 0.01, 0.03, 0.1, 0.01, 0.01, 0.01, 0.01),
        "actor_noise": (0, 0, 0, 0.1, 0, 0, 0.2, 0, 0.2, 0.2),
    },
    "fbrac": {"alpha": (0.1, 0.1, 30, 10, 100, 0.3, 0.3, 0.1, 0.03, 1)},
    "bam": {"inv_temp": (30, 10, 10, 10, 3, 10, 30, 3, 30, 10)},
    "fql": {"alpha": (3, 3, 30, 30, 300, 300, 1, 300, 30, 100)},
    "fawac": {"inv_temp": (6.4, 0.8, 6.4, 0.8, 6.4, 0.8, 0.8, 0.8, 0.8, 0.8)},
    "cgql": {
        "inv_temp": (10, 10, 10, 10, 10, 10, 10, 10, 10, 10),
        "guidance_coef": (0.1, 0.1, 0.01, 0.01, 0.1, 0.1, 0.1, 0.01, 0.1, 0.1),
    },
    "cgql_mse": {
        "inv_temp": (10, 10, 10, 10, 10, 10, 10, 10, 10, 10),
        "noisy_coef": (0.1, 0.001, 0.1, 0.1, 0.1, 0.1, 0.001, 0.001, 0.001, 0.1),
        "guidance_coef": (0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 1, 0.01, 0.1, 0.01),
    },
    "cgql_linex": {
        "inv_temp": (10, 10, 10, 10, 10, 10, 10, 10, 10, 10),
        "noisy_coef": (0.001, 0.001, 0.1, 0.1, 0.1, 0.001, 0.001, 0.001, 0.001, 0.1),
        "guidance_coef": (0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 1, 0.01, 0.1, 0.01),
    },
    "dac": {"alpha": (0.3, 0.3, 1, 0.3, 1, 1, 1, 3, 0.3, 1)},
    "qsm": {
        "inv_temp": (30, 30, 10, 10, 3, 3, 10, 3, 3, 1),
        "alpha": (30, 30, 30, 30, 30, 30, 1, 10, 3, 10),
    },
    "dsrl": {"noise_scale": (0.8, 1.2, 0.6, 0.8, 0.4, 1, 1, 1, 1.4, 1.4)},
    "fedit": {"edit_scale": (0.2, 0.3, 0.5, 0.1, 0.2, 0.2, 0.8, 0.2, 0.3, 0.4)},
    "ifql": {"kappa": (0.9, 0.8, 0.7, 0.8, 0.9, 0.95, 0.9, 0.9, 0.95, 0.95)},
    "qam": {"inv_temp": (10, 3, 3, 3, 1, 3, 30, 1, 3, 1)},
    "qam_fql": {
        "inv_temp": (3, 3, 1, 0.3, 1, 3, 3, 1, 10, 0.3),
        "fql_alpha": (30, 30, 30, 30, 300, inf, 3, inf, 300, 30),
    },
    "qam_edit": {
        "inv_temp": (1, 10, 3, 3, 1, 1, 0.1, 1, 3, 3),
        "edit_scale": (0.1, 0.1, 0.1, 0.1, 0, 0.1, 0.9, 0, 0.1, 0.1),
    },
    "rlpd": {"bc_alpha": (0, 0.01, 0.03, 0, 0.3, 0.01, 0, 0.1, 0, 0)},
}
PAPER_AGENTS = tuple(TUNED)
# The paper's short names for agents, and our name for each.
PAPER_NAMES = {"qam_e": "qam_edit", "qam_f": "qam_fql", "cgql_m": "cgql_mse", "cgql_l": "cgql_linex"}

# Each entry is `agent: (simpler agent, setting, values)`. When the setting has one of those values, the agent makes
# exactly the same updates as the simpler agent.
REDUCTIONS: dict[str, tuple[str, str, tuple[float, ...]]] = {
    "qam_edit": ("qam", "agent.edit_scale", (0,)),
    "qam_fql": ("qam", "agent.fql_alpha", (0, inf)),
}

LATER_AGENTS = ("trqam", "sqam", "rql", "qc", "qflow", "qgf", "iql", "qpilots", "dqc")
_RQL_ALPHAS = (0.1, 0.1, 0.3, 0.3, 3, 1, 1, 10, 1, 1)
_RQL_KAPPAS = (0.5, 0.5, 0.5, 0.5, 0.7, 0.7, 0.9, 0.9, 0.9, 0.7)
# The later agents' values on the domains for which their authors' repositories give any. Elsewhere they are untuned.
LATER_TUNED: dict[str, dict[str, dict[str, float]]] = {
    "rql": {
        domain: {"alpha": alpha, "kappa": kappa}
        for domain, alpha, kappa in zip(PAPER_DOMAINS, _RQL_ALPHAS, _RQL_KAPPAS, strict=True)
    },
    "qc": {"cube-triple-play": {"best_of_n": 32}, "robomimic-can": {"best_of_n": 16}},
    "iql": {"humanoidmaze-medium-navigate": {"inv_temp": 10}},
}
# The values that these agents' authors use on every OGBench domain, whatever the QAM paper's protocol says there.
ON_EVERY_DOMAIN: dict[str, dict[str, float]] = {
    "qflow": {"agent.time_frequencies": 8},
    "qgf": {"agent.rho": 1.0},
    "iql": {"agent.rho": 1.0},
}

_VISUAL_DOMAINS = tuple(
    f"visual-{name}-play" for name in ("cube-single", "cube-double", "scene", "puzzle-3x3", "puzzle-4x4")
)
# The values of FQL's paper (Park et al., 2025), one for each domain above. A rho of 1 is the lesser critic.
VISUAL_TUNED: dict[str, dict[str, tuple[float, ...]]] = {
    "iql": {"inv_temp": (1, 0.3, 10, 10, 3)},
    "rebrac": {"alpha_actor": (1, 0.1, 0.1, 0.3, 0.3), "rho": (1, 1, 1, 1, 1)},
    "fbrac": {"alpha": (100, 100, 100, 100, 300)},
    "ifql": {"kappa": (0.9, 0.9, 0.9, 0.9, 0.9), "rho": (1, 1, 1, 1, 1)},
    "fql": {"alpha": (300, 100, 100, 300, 300)},
}

_GUIDANCE = {"guidance_coef": (0.01, 0.1, 1), "inv_temp": (0.1, 1, 10)}
# The values that the paper tried for each key when it tuned an agent.
GRIDS: dict[str, dict[str, tuple[float, ...]]] = {
    "rebrac": {"alpha_actor": (0.01, 0.03, 0.1, 0.3, 1), "actor_noise": (0, 0.1, 0.2)},
    "fbrac": {"alpha": (0.03, 0.1, 0.3, 1, 3, 10, 30, 100)},
    "bam": {"inv_temp": (0.1, 0.3, 1, 3, 10, 30)},
    "fql": {"alpha": (0.3, 1, 3, 10, 30, 100, 300, 1000)},
    "fawac": {"inv_temp": (0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8)},
    "cgql": {**_GUIDANCE},
    "cgql_mse": {**_GUIDANCE, "noisy_coef": (0.001, 0.1)},
    "cgql_linex": {**_GUIDANCE, "noisy_coef": (0.001, 0.1)},
    "dac": {"alpha": (0.1, 0.3, 1, 3, 10, 30, 100, 300)},
    "qsm": {"inv_temp": (1, 3, 10, 30), "alpha": (1, 3, 10, 30)},
    "dsrl": {"noise_scale": (0.1, 0.2, 0.4, 0.6, 0.8, 1, 1.2, 1.4)},
    "fedit": {"edit_scale": (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)},
    "ifql": {"kappa": (0.5, 0.6, 0.7, 0.8, 0.9, 0.95)},
    "qam": {"inv_temp": (0.1, 0.3, 1, 3, 10, 30)},
    "qam_fql": {"inv_temp": (0.1, 0.3, 1, 3, 10), "fql_alpha": (3, 30, 300, inf)},
    "qam_edit": {"inv_temp": (0.1, 0.3, 1, 3, 10), "edit_scale": (0, 0.1, 0.5, 0.9)},
    "rlpd": {"bc_alpha": (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)},
}

# The keys that decide how far a policy may move from the data, and whether a higher or a lower value lets it move
# further. A run's warnings name the first of these that its agent has, unless that one is switched off.
BOLDNESS_KEYS = {
    "guidance_coef": "higher",
    "guidance_weight": "higher",
    "guidance": "higher",
    "guidance_lambda": "lower",
    "inv_temp": "higher",
    "kl_budget": "higher",
    "edit_scale": "higher",
    "noise_scale": "higher",
    "alpha": "lower",
    "fql_alpha": "lower",
    "alpha_actor": "lower",
    "bc_alpha": "lower",
    "kappa": "higher",
    "kappa_b": "higher",
    "best_of_n": "higher",
}
# These keys improve on the flow's own actions, so they work even if the agent's first key above is switched off.
SECOND_BOLDNESS_KEYS = ("edit_scale", "fql_alpha", "best_of_n")


def tuned_values(agent: str, domain: str | None) -> dict[str, float]:
    """Return the agent's tuned values on the domain, named as in `agent.alpha`, or {} if none are published."""
    if domain in _VISUAL_DOMAINS:
        values = {key: row[_VISUAL_DOMAINS.index(domain)] for key, row in VISUAL_TUNED.get(agent, {}).items()}
    elif agent in LATER_TUNED:
        values = LATER_TUNED[agent].get(domain or "", {})
    elif domain in PAPER_DOMAINS:
        column = PAPER_DOMAINS.index(domain)
        values = {key: row[column] for key, row in TUNED.get(agent, {}).items()}
    else:
        values = {}
    return {f"agent.{key}": float(value) for key, value in values.items()}
