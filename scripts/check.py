"""Tests an agent for common mistakes, and prints one line for each rule that it checks.

One rule is that each loss term trains only the network that it is named after. Together, the rules are called the
contract.

To check a variant of the agent, set its config keys, as in --agent.alpha=0.1.
"""

from collections.abc import Sequence

from envs.host.command_exit import Parser, run_command
from envs.host.progress import say
from utils.settings.agent_file import load_agent
from utils.settings.flags import parse_flags
from utils.settings.resolve import read_key


def main(argv: Sequence[str]) -> int:
    parser = Parser("check", description=__doc__)
    parser.add_argument("name", nargs="?", metavar="AGENT", help="The agent's name, or the path of its file.")
    parser.add_argument("--agent", help="Another way to give AGENT.")
    key_arguments = [argument for argument in argv if argument.startswith("--agent.")]
    options = parser.parse([argument for argument in argv if argument not in key_arguments])
    if not (options.name or options.agent):
        parser.error("name an agent")
    from utils.checks.contract import Contract, ContractViolation
    from utils.compute.jax_setup import compile_quickly, keep_to_cpu

    keep_to_cpu()  # A GPU's matrix products round too coarsely for the checks' comparisons.
    compile_quickly()
    file = load_agent(options.name or options.agent)
    keys = {}
    for flag, text in parse_flags(key_arguments).items():
        key = flag.removeprefix("agent.")
        keys[key] = read_key(file, key, text)
    contract = Contract(file, **keys)
    failures = 0
    for check in contract.checks():
        try:
            check()
            say(f"ok      {check.__doc__}")
        except ContractViolation as error:
            failures += 1
            say(f"FAILED  {check.__doc__}\n        {error}")
    return 1 if failures else 0


if __name__ == "__main__":
    run_command(main)
