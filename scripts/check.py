"""Runs the contract that every agent must keep, on yours. Keys set a variant to check: --agent.alpha=0.1"""

from collections.abc import Sequence

from envs.host.command_exit import Parser, run_command
from envs.host.progress import say
from utils.settings.agent_file import load_agent
from utils.settings.flags import parse_flags
from utils.settings.resolve import read_key


def main(argv: Sequence[str]) -> int:
    parser = Parser("check", description=__doc__)
    parser.add_argument("name", nargs="?", metavar="AGENT", help="an agent's name, or the path of its file")
    parser.add_argument("--agent", help="the same")
    keys = [word for word in argv if word.startswith("--agent.")]
    options = parser.parse([word for word in argv if word not in keys])
    if not (options.name or options.agent):
        parser.error("name an agent")
    from utils.checks.contract import Contract, ContractViolation
    from utils.compute.jax_setup import compile_quickly, keep_to_cpu

    keep_to_cpu()  # a GPU's products are too coarse to compare
    compile_quickly()
    file = load_agent(options.name or options.agent)
    contract = Contract(file, **{name[6:]: read_key(file, name[6:], x) for name, x in parse_flags(keys).items()})
    failures = 0
    for check in contract.checks():
        try:
            check()
            say(f"ok      {check.__doc__}")
        except ContractViolation as error:
            failures += 1
            say(f"FAILED  {check.__doc__}\n        {error}")
    return int(failures > 0)


if __name__ == "__main__":
    run_command(main)
