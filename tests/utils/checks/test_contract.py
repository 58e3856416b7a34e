import numpy as np
import pytest

from envs.host.errors import UserError
from tests.helpers import ROOT, assert_same_result, train
from utils.checks.contract import Contract, ContractViolation
from utils.checks.random_keys import find_reused_key
from utils.checks.unsupported import check_sde
from utils.compute.learner import Learner, diagnose, training_step
from utils.policies.export import snapshot
from utils.settings.agent_file import load_agent

FAULTS = {
    "check_actions": ("return clip(jnp.tanh(self.policy(params)(observations)) + noise)", "return 9 * noise"),
    "check_gradients": ("self.critic(stop_gradient(params))", "self.critic(params)"),
    "check_episode_ends": ("batch.valid * distances", "distances"),
    "check_config_keys": ("    actor_freq: Pos", "    unused: float = 0.5\n    actor_freq: Pos"),
    "check_cuda": ("        distances = ", "        __import__('jax').debug.callback(print, q)\n        distances = "),
}


def faulty_contract(folder, old, new):
    source = (ROOT / "agents/rebrac.py").read_text()
    assert old in source
    (folder / "faulty.py").write_text(source.replace(old, new))
    return Contract(load_agent(str(folder / "faulty.py")))


@pytest.mark.parametrize("name", FAULTS)
def test_the_contract_catches_a_fault(name, tmp_path):
    with pytest.raises(ContractViolation):
        getattr(faulty_contract(tmp_path, *FAULTS[name]), name)()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("next(globals().setdefault('traces', iter(range(1, 99)))) * ", r"by [\d.e+-]+ in `opt_states/policy/.*pure"),
        ("jnp.log(-1.0) + ", "at step 1: .*loss/policy_cloning is nan"),
    ],
    ids=["impure", "not finite"],
)
def test_the_contract_says_where_fused_steps_go_wrong(code, message, tmp_path):
    with pytest.raises(ContractViolation, match=message):
        faulty_contract(tmp_path, "distances = ", f"distances = {code}").check_fused_steps()


def test_rounding_that_a_loss_magnifies_is_no_fault(tmp_path):
    """Each trace of this loss is off by one more unit in the last place, as another program's rounding would be."""
    rounding = "(1 + 1.2e-7 * next(globals().setdefault('traces', iter(range(99)))))"
    contract = faulty_contract(tmp_path, "valid * distances", f"valid * jnp.sin(3e3 * {rounding} * distances)")
    fused = contract._trained(contract._agent, 4)
    assert not np.allclose(
        *(x.opt_states["policy"][0].mu["bias_out"] for x in (fused, contract._singly[-1])), atol=1e-4
    )
    contract.check_fused_steps()


@pytest.mark.parametrize("name", ["cgql_linex", "rebrac"])
def test_one_skipped_target_update_is_a_fault(name, monkeypatch):
    class SkippingTheLast(Learner):
        def update(self, count):
            super().update(count - 1)
            targets = snapshot(self.agent.targets)
            super().update(1)
            self.agent = self.agent.replace(targets=targets)

    monkeypatch.setattr("utils.checks.contract.Learner", SkippingTheLast)
    with pytest.raises(ContractViolation, match="in `targets/"):
        Contract(load_agent(name)).check_fused_steps()


@pytest.mark.parametrize(
    ("draws", "first", "second"),
    [
        ("0 * jax.random.split(key)[0, 0]", "split", "normal"),  # ReBRAC then draws its target noise from that key
        ("jax.random.normal(self.key)", "normal", "normal"),  # the same noise in every update
        ("jax.random.normal(fold(key, 1)) + jax.random.uniform(fold(key, 1))", "normal", "uniform"),
        ("jax.lax.map(lambda _: jax.random.gumbel(fold(key, 1)), jnp.arange(2)).sum()", "gumbel", "gumbel"),
    ],
    ids=["split and drawn from", "in two updates", "folded alike", "in a loop"],
)
def test_a_key_that_is_used_twice_is_named(draws, first, second, tmp_path):
    contract = faulty_contract(
        tmp_path, "distances = ", f"import jax; fold = jax.random.fold_in; distances = {draws} + "
    )
    with pytest.raises(
        ContractViolation, match=rf"{first} in faulty.py, line \d+, and again by jax.random.{second} in"
    ):
        contract.check_random_keys()


def test_the_loop_gives_each_batch_update_and_diagnosis_its_own_key():
    contract = Contract(load_agent("qam"))

    def two_steps(agent, offline, online):
        for _ in range(2):
            agent, _, _ = training_step(agent, offline, online)
            diagnose(agent, offline, online)

    assert find_reused_key(two_steps, contract._agent, contract._offline, contract._online) is None


HOOK = "    def periods(self)"
SMALL_MOMENTS = """    def optimizer(self, network):
        return __import__("optax").adam(self.config.lr, mu_dtype=jnp.bfloat16)

"""
TYPED_KEY = """    def initial_state(self):
        return {"key": __import__("jax").random.key(0)}

"""


@pytest.mark.ci
def test_the_contract_takes_an_agent_through_a_checkpoint(tmp_path):
    for name in ("small", "typed"):
        (tmp_path / name).mkdir()
    for check in faulty_contract(tmp_path / "small", HOOK, SMALL_MOMENTS + HOOK).checks():
        check()
    with pytest.raises(ContractViolation, match="could not be resumed"):
        faulty_contract(tmp_path / "typed", HOOK, TYPED_KEY + HOOK).check_checkpoint()


def test_an_optimiser_with_bfloat16_state_resumes_exactly(pendulum, tmp_path):
    (tmp_path / "mine.py").write_text((ROOT / "agents/rebrac.py").read_text().replace(HOOK, SMALL_MOMENTS + HOOK))
    flags = pendulum | {"agent": tmp_path / "mine.py", "eval_episodes": 0}
    train(flags, online_steps=50)
    assert_same_result(train(flags), train(flags, run_group="whole"), logs=["train"])


def test_a_term_may_be_switched_off():
    Contract(load_agent("rlpd"), bc_alpha=0.0).check_gradients()


OWN_ERROR = "critic=(batch.valid * jnp.square(QS - stop_gradient(self.td_target(params, batch, key)))).mean()"
OWN_HEAD = """
    @classmethod
    def critic_head(cls, config):
        return OtherHead()

class OtherHead(__import__("agents.parts.heads").parts.heads.Head):
    def error(self, estimate, targets):
        return jnp.abs(estimate.values - targets)
"""


def test_a_critic_must_regress_through_its_head(tmp_path):
    qs, td_loss = "self.critic(params)(batch.observations, batch.actions)", "critic=self.td_loss(params, batch, key)"
    released = f"critic=critics.regression_loss({qs}, self.td_target(params, batch, key), batch)"
    source = "from agents.parts import critics\n" + (ROOT / "agents/rebrac.py").read_text()

    def check(name, term, head=""):
        (tmp_path / f"{name}.py").write_text(source.replace(td_loss, term) + head)
        Contract(load_agent(str(tmp_path / f"{name}.py"))).check_gradients()

    check("as_released", released)  # which is the default head's error
    for name, term, head in (("own_error", OWN_ERROR.replace("QS", qs), ""), ("head_ignored", released, OWN_HEAD)):
        with pytest.raises(ContractViolation, match="`critic` regresses a critic by an error of its own"):
            check(name, term, head)


@pytest.mark.ci
def test_a_child_of_qam_that_knows_only_eulers_steps_passes_but_is_not_run_as_exact(pendulum, tmp_path):
    example, path = ROOT / "examples/agents/annealed.py", tmp_path / "eulers.py"
    path.write_text(example.read_text().replace("qam.path_and_adjoint(config)", "qam.sample_path, qam.lean_adjoint"))
    Contract(load_agent(str(path))).check_config_keys()
    with pytest.raises(UserError, match=r"eulers ignores --agent\.sde"):
        train(pendulum, agent=path, **{"agent.sde": "exact"})
    assert not pendulum["save_dir"].exists()
    with pytest.raises(UserError, match=r"eulers ignores --agent\.sde"):
        Contract(load_agent(str(path))).refuse_ignored_sde()  # A release offered this method.
    for file in map(load_agent, (str(example), "qam", "qam_fql", "qam_edit", "trqam")):
        check_sde(file, file.config_class(sde="exact"))
