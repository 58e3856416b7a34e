import pytest

from configs.sweeps import Study
from envs.host.errors import UserError
from utils.sweeps.plan import make_plan, narrowed

GRID = {f"agent.{key}": list(range(1, 101)) for key in ("inv_temp", "batch_size", "num_qs", "flow_steps")}


@pytest.mark.parametrize(("axes", "grid"), [({}, GRID), ({"seeds": "1-100000000"}, {})])
def test_a_vast_sweep_is_refused_before_it_is_listed(axes, grid):
    with pytest.raises(UserError, match="100,000,000 runs.*holds 100,000"):
        make_plan(narrowed(Study(domains=("cube-double-play",)), axes, {}, grid), {})
