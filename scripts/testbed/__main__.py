"""The test bed by hand: `python scripts/testbed`, then type orders or pipe them in."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from testbed import Bed, CommandError

ORDERS = """orders, one to a line:
  run NODE COMMAND    a shell command, such as: run head ray status
  limit NODE MBITS    limit the link in both directions
  unlimit NODE
  cut NODE
  restore NODE
  kill NODE
  add                 a new node, which joins Ray
  drain NODE          tell Ray that it will end
  traffic NODE        bytes over its link so far
End the input (Ctrl-D) to take the test bed down."""


def obey(bed: Bed, order: str) -> None:
    match order.split(maxsplit=2):
        case []:
            pass
        case ["run", name, command]:
            process = bed[name].popen("bash", "-c", command, stdout=None, stderr=None)
            if status := process.wait():
                raise CommandError(f"the command ended with status {status}")
        case ["limit", name, megabits]:
            bed[name].limit(float(megabits))
        case ["unlimit" | "cut" | "restore" | "kill" as verb, name]:
            getattr(bed[name], verb)()
        case ["add"]:
            node = bed.add()
            print(node.name, node.address, flush=True)
        case ["drain", name]:
            bed.drain(name)
        case ["traffic", name]:
            print("received {}, sent {}".format(*bed[name].traffic()), flush=True)
        case _:
            raise ValueError(f"cannot read {order.strip()!r}; {ORDERS}")


def read_labels(texts: list[str]) -> dict[str, dict[str, str]]:
    labels: dict[str, dict[str, str]] = {}
    for text in texts:
        name, _, label = text.partition(":")
        key, _, value = label.partition("=")
        if not (key and value):
            raise ValueError(f"--label takes NODE:KEY=VALUE, got {text!r}")
        labels.setdefault(name, {})[key] = value
    return labels


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/testbed",
        description="A Ray cluster in network and process namespaces. Needs root.",
        epilog=ORDERS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--nodes", type=int, default=3, help="besides the head (default: 3)")
    parser.add_argument("--label", action="append", default=[], metavar="NODE:KEY=VALUE")
    parser.add_argument("--no-ray", action="store_true", help="bare machines")
    arguments = parser.parse_args()
    status = 0
    try:
        with Bed(arguments.nodes, read_labels(arguments.label), ray=not arguments.no_ray) as bed:
            print(", ".join(f"{node.name} {node.address}" for node in bed.machines), flush=True)
            if sys.stdin.isatty():
                print(ORDERS)
            for order in sys.stdin:
                try:
                    obey(bed, order)
                except (CommandError, ValueError) as error:
                    print(error, file=sys.stderr)
                    status = 1
    except (CommandError, ValueError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        return 130
    return status


if __name__ == "__main__":
    sys.exit(main())
