"""`./run.py cargo SUBCOMMAND --target none|uefi ...`: cargo with the toolchain and flags of our builds."""

from .. import build, process
from ..errors import UsageError, suggest

_TARGETS = {"none": build.BARE, "uefi": build.UEFI, "static": build.STATIC}
_USAGE = "run.py cargo SUBCOMMAND --target none|uefi|static [CARGO'S ARGUMENTS]"


def forward(words: list[str]) -> int:
    """Runs cargo. All words but the target are cargo's own, so argparse is of no use here."""
    if words in (["-h"], ["--help"]):
        print(f"usage: {_USAGE}\n\nFor example: ./run.py cargo clippy --target none -p tutti-kernel")
        return 0
    words = [
        part for word in words for part in (word.split("=", 1) if word.startswith("--target=") else [word])
    ]
    if "--target" not in words[1:-1]:
        raise UsageError(f"usage: {_USAGE}")
    at = words.index("--target")
    name = words[at + 1]
    target = _TARGETS.get(name) or next((each for each in _TARGETS.values() if each.triple == name), None)
    if target is None:
        raise UsageError(f"unknown target '{name}'{suggest(name, _TARGETS)}")
    command, env = build.cargo(words[0], target)
    return process.interact([*command, *words[1:at], *words[at + 2 :]], env=env)
