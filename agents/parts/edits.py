"""A Gaussian policy that makes a small edit to another policy's action."""

from jax.lax import stop_gradient

from agents.parts.config import AgentConfig
from agents.parts.flows import clip
from agents.parts.gaussian import GaussianPolicy, tune_entropy
from agents.parts.networks import Blueprint
from agents.parts.types import Array, Function, Key, Loss, Scalar, Shapes, total


def edit_policy(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of the policy π(Δ | s, ã) over edits Δ to a proposed action ã. Declare it as `editor`."""
    return GaussianPolicy(config, shapes.chunk_dim), (shapes.observation_dim, shapes.chunk_dim)


def edit(editor: Function, observations: Array, proposals: Array, scale: float, key: Key) -> tuple[Array, Array]:
    """Draw an edit Δ, and return the edited action clip(ã + σ_a·Δ) and the log-density of Δ. σ_a is `scale`."""
    edits, log_probs = editor(observations, proposals).sample(key)
    return clip(proposals + scale * edits), log_probs


def edit_loss(
    editor: Function,
    temperature: Scalar,
    critic: Function,
    observations: Array,
    proposals: Array,
    scale: float,
    key: Key,
) -> Loss:
    """Return the editor's loss, −mean Q(s, clip(ã + σ_a·Δ)) + η·log π(Δ), and the loss that tunes η.

    Pass a critic with constant parameters, so that this loss doesn't train it.
    """
    actions, log_probs = edit(editor, observations, stop_gradient(proposals), scale, key)
    entropy_term, tuning = tune_entropy(temperature, log_probs, actions.shape[-1])
    return total(tuning, editor_value=-critic(observations, actions).mean(), editor_entropy=entropy_term)
