"""What is done to the command line before it is parsed."""

import os
import sys
from collections import Counter
from typing import Any

from study.cli.terminal import say
from study.tracking.secrets import masked

_URI_OPTION = "--tracking-uri"
# Set by `hide_secrets` alone. Unlike MLflow's variable, it has the option's precedence.
HIDDEN_URI = "FBR_TRACKING_URI_OPTION"


def hide_secrets() -> None:
    """Start again with a secret URI moved to the environment: anyone can read a command line, and Ray logs it."""
    words = list(sys.orig_argv)
    for i, word in enumerate(words):
        uri = word.removeprefix(f"{_URI_OPTION}=")
        if (uri != word or words[i - 1] == _URI_OPTION) and masked(uri) != uri and os.name == "posix":
            del words[i - (uri == word) : i + 1]
            os.execve(sys.executable, [sys.executable, *words[1:]], os.environ | {HIDDEN_URI: uri})


def warn_of_repeats(group: Any, words: list[str]) -> None:
    """The parser keeps the last of an option that takes one value, and would not say so."""
    command, given = group.commands.get(words[0] if words else ""), Counter(word.partition("=")[0] for word in words)
    for option in command.params if command else ():
        name = option.opts[0]
        if name.startswith("--") and given[name] > 1 and not (option.multiple or option.is_flag):
            say(f"warning: {name} is given {given[name]} times, and only the last counts")
