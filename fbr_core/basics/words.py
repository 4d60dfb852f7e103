"""Nouns that agree with their number."""


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def so_many(count: int, noun: str) -> str:
    """As in "1 seed" and "3 seeds"."""
    return f"{count} {plural(noun, count)}"
